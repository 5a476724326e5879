#include "dataplane/ports/driver_hooks.hpp"

#include <xdp/xsk.h>

#include <mutex>
#include <thread>
#include <utility>

namespace iops {
namespace {

std::mutex memif_mutex;
std::function<void()> memif_wait;
std::vector<int> new_xdp_sockets;

}  // namespace

void before_memif_unmaps(std::function<void()> wait) {
    const std::lock_guard lock(memif_mutex);
    memif_wait = std::move(wait);
}

std::vector<int> take_new_xdp_sockets() {
    return std::exchange(new_xdp_sockets, {});
}

// NOLINTBEGIN(bugprone-reserved-identifier): the linker chooses these names.
extern "C" {

void __real_memif_free_regions(void* device);
void __wrap_memif_free_regions(void* device) {
    const std::lock_guard lock(memif_mutex);
    if (memif_wait) memif_wait();
    __real_memif_free_regions(device);
}

decltype(xsk_socket__create) __real_xsk_socket__create;
int __wrap_xsk_socket__create(xsk_socket** socket, const char* interface, __u32 queue, xsk_umem* memory,
                              xsk_ring_cons* receive, xsk_ring_prod* transmit, const xsk_socket_config* config) {
    xsk_socket_config without_program = *config;
    without_program.libxdp_flags |= XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
    const auto create = [&] {
        return __real_xsk_socket__create(socket, interface, queue, memory, receive, transmit, &without_program);
    };
    // The kernel frees the queue of a process that died only a little later.
    int result = create();
    for (int tries = 0; result == -EBUSY && tries < 400; tries++) {
        std::this_thread::sleep_for(std::chrono::milliseconds(5));
        result = create();
    }
    if (result == 0) new_xdp_sockets.push_back(xsk_socket__fd(*socket));
    return result;
}

int __wrap_bpf_xdp_detach(int /*interface*/, __u32 /*flags*/, const void* /*options*/) {
    return 0;
}
}
// NOLINTEND(bugprone-reserved-identifier)

}  // namespace iops

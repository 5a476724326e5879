#include "dataplane/ports/driver_hooks.hpp"

#include <xdp/xsk.h>

#include <map>
#include <mutex>
#include <thread>
#include <utility>

namespace iops {
namespace {

std::mutex memif_mutex;
std::function<void()> memif_wait;
std::vector<int> new_xdp_sockets;
std::map<xsk_socket*, xsk_umem*> umems;
xsk_umem* umem_just_deleted = nullptr;

}  // namespace

void before_memif_unmaps(std::function<void()> wait) {
    const std::lock_guard lock(memif_mutex);
    memif_wait = std::move(wait);
}

std::vector<int> take_new_xdp_sockets() {
    return std::exchange(new_xdp_sockets, {});
}

// The linker chooses these names.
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
    umem_just_deleted = nullptr;
    if (result != 0) return result;
    new_xdp_sockets.push_back(xsk_socket__fd(*socket));
    umems[*socket] = memory;
    return 0;
}

// The driver miscounts its references and never deletes a UMEM. That keeps the socket open and its queue bound, so the
// port could not be opened again. Delete it with its socket, and only once should the driver be corrected.
decltype(xsk_socket__delete) __real_xsk_socket__delete;
decltype(xsk_umem__delete) __real_xsk_umem__delete;
void __wrap_xsk_socket__delete(xsk_socket* socket) {
    const auto entry = umems.extract(socket);
    __real_xsk_socket__delete(socket);
    if (entry && __real_xsk_umem__delete(entry.mapped()) == 0) umem_just_deleted = entry.mapped();
}
int __wrap_xsk_umem__delete(xsk_umem* memory) {
    return memory == std::exchange(umem_just_deleted, nullptr) ? 0 : __real_xsk_umem__delete(memory);
}

int __wrap_bpf_xdp_detach(int /*interface*/, __u32 /*flags*/, const void* /*options*/) {
    return 0;
}
}

}  // namespace iops

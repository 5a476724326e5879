#include "dataplane/ports/driver_hooks.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <mutex>
#include <utility>

namespace iops {
namespace {

std::mutex memif_mutex;
std::function<void()> memif_wait;
thread_local bool must_not_wait = false;

}  // namespace

void before_memif_unmaps(std::function<void()> wait) {
    const std::lock_guard lock(memif_mutex);
    memif_wait = std::move(wait);
}

void keep_drivers_from_waiting() {
    must_not_wait = true;
}

// The linker chooses these names.
extern "C" {

void __real_memif_free_regions(void* device);
void __wrap_memif_free_regions(void* device) {
    const std::lock_guard lock(memif_mutex);
    if (memif_wait) memif_wait();
    __real_memif_free_regions(device);
}

decltype(poll) __real_poll;
int __wrap_poll(pollfd* watched, nfds_t count, int timeout) {
    return __real_poll(watched, count, must_not_wait ? 0 : timeout);
}

decltype(send) __real_send;
ssize_t __wrap_send(int socket, const void* bytes, size_t count, int flags) {
    // An AF_XDP socket also says "again" after each 32 frames that it has sent, so a few tries are needed.
    constexpr int most_tries = 8;
    ssize_t result = __real_send(socket, bytes, count, flags);
    for (int tries = 1; must_not_wait && result < 0 && errno == EAGAIN; tries++) {
        if (tries == most_tries) return errno = ENOBUFS, -1;
        result = __real_send(socket, bytes, count, flags);
    }
    return result;
}
}

}  // namespace iops

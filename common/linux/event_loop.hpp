// The loop of a daemon's main thread.
//
// sd-event and libuv would leave most of it as it is: each callback would need a C trampoline that carries exceptions
// across, and `post` would still need its own queue. What they would replace is one call of epoll_wait.
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <unordered_map>
#include <vector>

#include "common/clock.hpp"
#include "common/handle.hpp"

namespace iops {

class EventLoop {
public:
    using Task = std::function<void()>;

    EventLoop();

    /// Calls `ready` with the epoll events whenever the descriptor has any of `events`.
    void watch(int fd, uint32_t events, std::function<void(uint32_t)> ready);
    void watch(int fd, Task readable);
    void change(int fd, uint32_t events);
    void forget(int fd);
    void every(Nanos period, Task task);
    /// Runs the task on the loop's thread. The only method that other threads may call.
    void post(Task task);

    /// Makes SIGINT and SIGTERM stop the loop, and SIGHUP run `on_hangup`. Call it before any thread is started.
    void stop_on_signals(Task on_hangup = [] {});
    void run();
    void stop() { running_ = false; }

private:
    void run_posted();

    Fd epoll_;
    Fd wake_;
    std::vector<Fd> owned_;
    std::unordered_map<int, std::shared_ptr<std::function<void(uint32_t)>>> watchers_;
    std::mutex mutex_;
    std::vector<Task> posted_;
    bool running_ = true;
};

}  // namespace iops

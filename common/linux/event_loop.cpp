#include "common/linux/event_loop.hpp"

#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <sys/timerfd.h>

#include <array>
#include <csignal>

#include "common/error.hpp"

namespace iops {

EventLoop::EventLoop() : epoll_(epoll_create1(EPOLL_CLOEXEC)), wake_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {
    if (!epoll_ || !wake_) throw system_failure("cannot make an event loop");
    watch(wake_.get(), [this] { run_posted(); });
}

void EventLoop::watch(int fd, uint32_t events, std::function<void(uint32_t)> ready) {
    epoll_event event{.events = events, .data = {.fd = fd}};
    if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) != 0) throw system_failure("cannot watch a descriptor");
    watchers_[fd] = std::make_shared<std::function<void(uint32_t)>>(std::move(ready));
}

void EventLoop::watch(int fd, Task readable) {
    watch(fd, EPOLLIN, [readable = std::move(readable)](uint32_t) { readable(); });
}

void EventLoop::change(int fd, uint32_t events) {
    epoll_event event{.events = events, .data = {.fd = fd}};
    epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, fd, &event);
}

void EventLoop::forget(int fd) {
    epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
    watchers_.erase(fd);
}

void EventLoop::every(Nanos period, Task task) {
    const int timer = owned_.emplace_back(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC)).get();
    const timespec interval{period / second, period % second};
    const itimerspec schedule{interval, interval};
    if (timerfd_settime(timer, 0, &schedule, nullptr) != 0) throw system_failure("cannot start a timer");
    watch(timer, [timer, task = std::move(task)] {
        if (uint64_t expirations = 0; read(timer, &expirations, sizeof expirations) > 0) task();
    });
}

void EventLoop::post(Task task) {
    const std::lock_guard lock(mutex_);
    posted_.push_back(std::move(task));
    if (posted_.size() == 1) eventfd_write(wake_.get(), 1);
}

void EventLoop::run_posted() {
    eventfd_t count = 0;
    eventfd_read(wake_.get(), &count);
    std::vector<Task> tasks;
    {
        const std::lock_guard lock(mutex_);
        tasks.swap(posted_);
    }
    for (const Task& task : tasks) task();
}

void EventLoop::stop_on_signals(Task on_hangup) {
    for (const int ignored : {SIGPIPE, SIGXFSZ}) static_cast<void>(signal(ignored, SIG_IGN));
    sigset_t signals;
    sigemptyset(&signals);
    for (const int taken : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&signals, taken);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    const int source = owned_.emplace_back(signalfd(-1, &signals, SFD_CLOEXEC)).get();
    watch(source, [this, source, on_hangup = std::move(on_hangup)] {
        signalfd_siginfo taken{};
        read(source, &taken, sizeof taken) > 0 && taken.ssi_signo == SIGHUP ? on_hangup() : stop();
    });
}

void EventLoop::run() {
    std::array<epoll_event, 64> events{};
    for (running_ = true; running_;) {
        const int count = epoll_wait(epoll_.get(), events.data(), events.size(), -1);
        for (size_t i = 0; static_cast<int>(i) < count; i++) {
            const auto found = watchers_.find(events[i].data.fd);
            if (found == watchers_.end()) continue;
            const auto watcher = found->second;  // it may forget itself
            (*watcher)(events[i].events);
        }
    }
}

}  // namespace iops

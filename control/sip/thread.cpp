#include "control/sip/thread.hpp"

#include <sys/eventfd.h>

#include <future>

#include "common/linux/daemon.hpp"
#include "control/sip/server.hpp"

namespace iops::sip {

Thread::Thread(const Config& config, RegistryThread& registry_thread)
    : doorbell_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {
    raise_file_limit();  // each handset on TCP or TLS takes one
    std::promise<void> listening;
    std::future<void> started = listening.get_future();
    // Sofia's objects must be made on the thread that uses them.
    thread_ = std::thread([this, &config, &registry_thread, listening = std::move(listening)]() mutable {
        std::optional<Server> server;
        try {
            server.emplace(config, registry_thread, [this](std::function<void()> task) { post(std::move(task)); });
        } catch (...) {
            return listening.set_exception(std::current_exception());
        }
        take_findings(*server);
        listening.set_value();
        serve(*server);
    });
    try {
        started.get();
    } catch (...) {
        thread_.join();
        throw;
    }
    registry_thread.observe([this](const Registry&, const std::vector<AnyChange>& changes) {
        post([this, changes] { server_->on_changes(changes); });
    });
}

void Thread::serve(Server& server) {
    server_ = &server;
    server.stack().watch(doorbell_.get(), [this] {
        eventfd_t count = 0;
        eventfd_read(doorbell_.get(), &count);
        std::unique_lock lock(mutex_);
        const std::vector<std::function<void()>> tasks = std::exchange(tasks_, {});
        lock.unlock();
        for (const auto& task : tasks) task();
    });
    while (running_) {
        server.work();
        if (server.listeners().tend(monotonic_now())) take_findings(server);
    }
    server.shut_down();
}

void Thread::take_findings(Server& server) {
    const std::lock_guard lock(mutex_);
    findings_ = server.listeners().findings();
    findings_time_ = monotonic_now();
}

Findings Thread::findings() const {
    constexpr Nanos stuck_after = 10 * second;
    const std::lock_guard lock(mutex_);
    Findings found = findings_;
    if (monotonic_now() - findings_time_ > stuck_after)
        found.problem("sip", "the SIP thread is stuck; restart iops-control", "systemctl restart iops-control");
    return found;
}

void Thread::post(std::function<void()> task) {
    const std::lock_guard lock(mutex_);
    tasks_.push_back(std::move(task));
    if (tasks_.size() == 1) eventfd_write(doorbell_.get(), 1);
}

void Thread::stop() {
    if (!thread_.joinable()) return;
    post([this] { running_ = false; });
    thread_.join();
}

}  // namespace iops::sip

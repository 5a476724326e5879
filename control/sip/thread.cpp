#include "control/sip/thread.hpp"

#include <sys/eventfd.h>

#include <future>

#include "common/linux/daemon.hpp"
#include "control/sip/server.hpp"

namespace iops::sip {

Thread::Thread(RegistryThread& registry_thread, const std::string& refusal)
    : config_(registry_thread.registry().shared_config()) {
    mailbox_->doorbell = Fd(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC));
    raise_file_limit();  // each handset on TCP or TLS takes one
    std::promise<void> listening;
    std::future<void> started = listening.get_future();
    // Sofia's objects must be made on the thread that uses them.
    thread_ = std::thread([this, &refusal, &registry_thread, listening = std::move(listening)]() mutable {
        std::optional<Server> server;
        try {
            server.emplace(*config_, registry_thread, std::bind_front(&Mailbox::post, mailbox_), refusal);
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
    if (!refusal.empty()) return;
    observation_ = registry_thread.observe([this](const Registry&, const std::vector<AnyChange>& changes) {
        mailbox_->post([this, changes] { server_->on_changes(changes); });
    });
}

void Thread::serve(Server& server) {
    server_ = &server;
    server.stack().watch(mailbox_->doorbell.get(), [this] { mailbox_->run(); });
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

void Thread::Mailbox::post(std::function<void()> task) {
    const std::lock_guard lock(mutex);
    tasks.push_back(std::move(task));
    if (tasks.size() == 1) eventfd_write(doorbell.get(), 1);
}

void Thread::Mailbox::run() {
    eventfd_t count = 0;
    eventfd_read(doorbell.get(), &count);
    std::unique_lock lock(mutex);
    const std::vector<std::function<void()>> taken = std::exchange(tasks, {});
    lock.unlock();
    for (const auto& task : taken) task();
}

Thread::~Thread() {
    observation_.reset();
    mailbox_->post([this] { running_ = false; });
    thread_.join();
}

}  // namespace iops::sip

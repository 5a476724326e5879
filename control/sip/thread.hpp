// The thread that the SIP server runs on.
#pragma once

#include <mutex>
#include <thread>

#include "common/finding.hpp"
#include "control/registry/thread.hpp"

namespace iops::sip {

class Server;

class Thread {
public:
    /// Returns once it listens, or throws Error. Create it between two of the registry's commits. With a `refusal` it
    /// sends nothing, and gives that answer to every request.
    Thread(RegistryThread& registry_thread, const std::string& refusal);
    Thread(const Thread&) = delete;
    Thread& operator=(const Thread&) = delete;
    ~Thread();

    /// What stands in the way of SIP. For any thread.
    [[nodiscard]] Findings findings() const;

private:
    /// The registry may still answer into it when the thread has gone.
    struct Mailbox {
        void post(std::function<void()> task);
        void run();

        Fd doorbell;
        std::mutex mutex;
        std::vector<std::function<void()>> tasks;
    };

    void serve(Server& server);
    void take_findings(Server& server);

    Ref<Config> config_;
    std::shared_ptr<Mailbox> mailbox_ = std::make_shared<Mailbox>();
    std::shared_ptr<void> observation_;
    mutable std::mutex mutex_;
    Findings findings_;
    Nanos findings_time_ = 0;
    Server* server_ = nullptr;  ///< this and `running_` are the thread's own
    bool running_ = true;
    std::thread thread_;
};

}  // namespace iops::sip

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
    /// Returns once it listens, or throws Error. Create it before the registry's thread starts.
    Thread(const Config& config, RegistryThread& registry_thread);
    Thread(const Thread&) = delete;
    Thread& operator=(const Thread&) = delete;
    ~Thread() { stop(); }

    void stop();
    /// What stands in the way of SIP. For any thread.
    [[nodiscard]] Findings findings() const;

private:
    void post(std::function<void()> task);
    void serve(Server& server);
    void take_findings(Server& server);

    Fd doorbell_;
    mutable std::mutex mutex_;
    Findings findings_;
    Nanos findings_time_ = 0;
    std::vector<std::function<void()>> tasks_;
    Server* server_ = nullptr;  ///< this and `running_` are the thread's own
    bool running_ = true;
    std::thread thread_;
};

}  // namespace iops::sip

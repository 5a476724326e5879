// Whether a call would be heard: the data plane's findings, and those that only iops-control can make.
#pragma once

#include <condition_variable>

#include "control/api/services.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class Health {
public:
    /// It gets each of the data plane's answers to "status", on Health's thread.
    using OnStatus = std::function<void(const rpc::Outcome&)>;

    Health(const Services& services, RegistryThread& registry_thread, OnStatus on_status)
        : services_(services), registry_thread_(registry_thread), on_status_(std::move(on_status)) {}
    Health(const Health&) = delete;
    Health& operator=(const Health&) = delete;
    ~Health() { stop(); }

    /// All that is wrong, given the data plane's answer to "status". For any thread.
    [[nodiscard]] Findings findings(const rpc::Outcome& of_dataplane) const;

    /// Starts a thread that logs our own findings as they come and go, and tells the registry which bearers the data
    /// plane cannot reach.
    void start();
    void stop();

private:
    [[nodiscard]] Findings own_findings(const rpc::Outcome& of_dataplane) const;
    void watch();
    void pass_on_obstacles(const Json& dataplane);

    const Services& services_;
    RegistryThread& registry_thread_;
    OnStatus on_status_;
    Json last_obstacles_ = Json::object();
    std::mutex mutex_;
    std::condition_variable wake_;
    bool stopping_ = false;
    std::thread thread_;
};

}  // namespace iops

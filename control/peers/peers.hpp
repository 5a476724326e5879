// The thread that talks to the BM-SC, the MB-SMF, the PCRF and the PCF. Nothing else ever waits for it.
#pragma once

#include <thread>

#include "common/linux/event_loop.hpp"
#include "control/registry/dataplane_link.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class Peers {
public:
    /// Create it between two of the registry's commits, and only one at a time. Throws Error.
    Peers(RegistryThread& registry_thread, DataplaneLink& dataplane);
    Peers(const Peers&) = delete;
    Peers& operator=(const Peers&) = delete;
    /// Gives nothing back, since calls go on while we are away.
    ~Peers();

    static bool are_configured(const BearerConfig& config) {
        return config.bmsc || config.asks_for_qos() || !config.mbsmf.url.empty();
    }
    /// Whether our Diameter identity can no longer change in this process.
    static bool has_used_diameter();
    /// Call it once at the end of the process, when there is no Peers.
    static void shut_down();

    // For any thread.
    /// Each peer's address and problem, by its section of the configuration.
    [[nodiscard]] Json status() const;
    /// Adds `qos` to a user's record, if there is a PCRF or a PCF. `done` may run on any thread.
    void add_qos(Json user, std::function<void(const Json&)> done);

private:
    class Work;

    Ref<Config> config_;
    std::shared_ptr<EventLoop> loop_ = std::make_shared<EventLoop>();
    std::unique_ptr<Work> work_;
    std::shared_ptr<void> observation_;
    std::thread thread_;
};

}  // namespace iops

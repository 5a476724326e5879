// The thread that talks to the BM-SC, the MB-SMF, the PCRF and the PCF. Nothing else ever waits for it.
#pragma once

#include <thread>

#include "common/linux/event_loop.hpp"
#include "control/bearers/peer_view.hpp"
#include "control/registry/dataplane_link.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class Peers final : public PeerView {
public:
    /// Create it before the registry's thread starts. With no peer configured it does nothing. Throws Error.
    Peers(const Config& config, RegistryThread& registry_thread, DataplaneLink& dataplane);
    Peers(const Peers&) = delete;
    Peers& operator=(const Peers&) = delete;
    ~Peers() override;

    /// Gives nothing back, since calls go on while we are away.
    void stop();

    [[nodiscard]] Json status() const override;
    void add_qos(Json user, std::function<void(const Json&)> done) override;

private:
    class Work;

    EventLoop loop_;
    std::unique_ptr<Work> work_;
    std::thread thread_;
};

}  // namespace iops

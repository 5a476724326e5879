// The control socket: sends each call to the registry's thread, to the data plane, or to both.
#pragma once

#include "control/api/events.hpp"
#include "control/api/health.hpp"
#include "control/bearers/peer_view.hpp"

namespace iops {

class Api {
public:
    Api(const Config& config, RegistryThread& registry_thread, DataplaneLink& dataplane, Events& events,
        PeerView& peers, const Health& health)
        : config_(config),
          registry_thread_(registry_thread),
          dataplane_(dataplane),
          events_(events),
          peers_(peers),
          health_(health) {}

    /// On the loop's thread. Always answers the call, now or later.
    rpc::Weight dispatch(rpc::Call call);

private:
    rpc::Weight route(rpc::Call& call);
    void batch(rpc::Call& call);
    void import_rows(rpc::Call& call);
    void show_with_counters(rpc::Call& call);
    void explain(rpc::Call& call);
    void busiest_groups(rpc::Call& call);
    [[nodiscard]] Json status(const rpc::Outcome& of_dataplane) const;

    const Config& config_;
    RegistryThread& registry_thread_;
    DataplaneLink& dataplane_;
    Events& events_;
    PeerView& peers_;
    const Health& health_;
};

}  // namespace iops

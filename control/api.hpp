// The control socket: sends each call to the keeper, to the data plane, or to both.
#pragma once

#include "control/bearers/peers.hpp"
#include "control/events.hpp"
#include "control/health.hpp"

namespace iops {

class Api {
public:
    Api(const Config& config, Keeper& keeper, DataplaneLink& dataplane, Events& events, Peers& peers,
        const Health& health)
        : config_(config), keeper_(keeper), dataplane_(dataplane), events_(events), peers_(peers), health_(health) {}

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
    Keeper& keeper_;
    DataplaneLink& dataplane_;
    Events& events_;
    Peers& peers_;
    const Health& health_;
};

}  // namespace iops

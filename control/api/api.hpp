// The control socket: sends each call to the registry's thread, to the data plane, or to both.
#pragma once

#include "control/api/events.hpp"
#include "control/api/health.hpp"
#include "control/api/traffic.hpp"

namespace iops {

class Api {
public:
    Api(Services& services, RegistryThread& registry_thread, DataplaneLink& dataplane, Events& events,
        IncidentLog& incidents, const Health& health)
        : services_(services),
          registry_thread_(registry_thread),
          dataplane_(dataplane),
          events_(events),
          incidents_(incidents),
          health_(health),
          traffic_(services, registry_thread, dataplane, health) {}

    /// On the loop's thread. Always answers the call, now or later.
    rpc::Weight dispatch(rpc::Call call);

private:
    rpc::Weight route(rpc::Call& call);
    void batch(rpc::Call& call);
    void import_rows(rpc::Call& call);
    void role(const rpc::Call& call);
    void read_log(rpc::Call& call);
    [[nodiscard]] Json status(const rpc::Outcome& of_dataplane) const;

    Services& services_;
    RegistryThread& registry_thread_;
    DataplaneLink& dataplane_;
    Events& events_;
    IncidentLog& incidents_;
    const Health& health_;
    Traffic traffic_;
};

}  // namespace iops

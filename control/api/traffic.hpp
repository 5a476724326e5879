// The socket's methods that join what the registry knows of people with what the data plane knows of addresses.
#pragma once

#include "common/rpc/server.hpp"
#include "control/api/health.hpp"
#include "control/registry/dataplane_link.hpp"

namespace iops {

class Traffic {
public:
    Traffic(Services& services, RegistryThread& registry_thread, DataplaneLink& dataplane, const Health& health)
        : services_(services), registry_thread_(registry_thread), dataplane_(dataplane), health_(health) {}

    /// False if the method is not one of these. Otherwise it answers the call, now or later.
    bool take(rpc::Call& call);

private:
    using Answer = Services::Done;
    using Then = std::function<void(Json)>;

    /// Runs `then` with the result, or else answers with the error.
    void ask_registry(std::function<Json(Registry&)> run, const Answer& answer, Then then);
    void add_last_heard(Json result, Then then);
    void add_counters(Json record, bool is_user, Then then);
    void find_talkers(const Json& params, const Answer& answer, Then then);
    void explain(const rpc::Call& call);
    void busiest_groups(rpc::Call& call);

    Services& services_;
    RegistryThread& registry_thread_;
    DataplaneLink& dataplane_;
    const Health& health_;
};

}  // namespace iops

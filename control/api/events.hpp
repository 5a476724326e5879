// The stream of what happens at the site, for `iopsctl events`. Changes of links also go to the incident log.
#pragma once

#include "common/rpc/server.hpp"
#include "control/incidents/log.hpp"

namespace iops {

class Events {
public:
    Events(EventLoop& loop, RegistryThread& registry_thread, IncidentLog& incidents);

    // For any thread.
    void subscribe(const rpc::Call& call) {
        loop_.post([this, call] { add_subscriber(call.connection), call.answer(Json(true)); });
    }
    void note_dataplane(const rpc::Outcome& status) {
        loop_.post([this, status] { on_dataplane_status(status); });
    }
    void note_role(bool is_active) {
        loop_.post([this, is_active] { send({{"event", "role"}, {"role", is_active ? "active" : "standby"}}); });
    }

private:
    struct Subscriber {
        std::weak_ptr<rpc::Connection> connection;
        uint64_t lost = 0;
    };

    void add_subscriber(const std::shared_ptr<rpc::Connection>& connection);
    void on_commit(const std::vector<AnyChange>& changes);
    void tell_of_dataplane(bool is_up);
    void on_dataplane_status(const rpc::Outcome& outcome);
    void send(Json event);

    EventLoop& loop_;
    IncidentLog& incidents_;
    std::vector<Subscriber> subscribers_;
    std::atomic<bool> wanted_ = false;
    std::optional<Json> last_status_;  ///< holds null while the data plane is down
    std::shared_ptr<void> observation_;
};

}  // namespace iops

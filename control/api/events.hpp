// The stream of what happens at the site, for `iopsctl events`. Priority changes also go to the log.
#pragma once

#include "common/rpc/server.hpp"
#include "control/registry/dataplane_link.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class Events {
public:
    Events(EventLoop& loop, RegistryThread& registry_thread, DataplaneLink& dataplane);

    /// On the loop's thread.
    void subscribe(const std::shared_ptr<rpc::Connection>& connection);

private:
    struct Subscriber {
        std::weak_ptr<rpc::Connection> connection;
        uint64_t lost = 0;
    };

    void on_commit(const std::vector<AnyChange>& changes);
    void poll_dataplane();
    void on_dataplane_status(const rpc::Outcome& outcome);
    void send(Json event);

    EventLoop& loop_;
    DataplaneLink& dataplane_;
    std::vector<Subscriber> subscribers_;
    std::atomic<bool> wanted_ = false;
    bool polling_ = false;
    std::optional<Json> last_status_;  ///< holds null while the data plane is down
};

}  // namespace iops

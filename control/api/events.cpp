#include "control/api/events.hpp"

#include "common/log.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

/// More than this from one commit are only counted: no subscriber could keep up.
constexpr size_t most_events_per_commit = 8192;

void add_events(const Change<User>& change, std::vector<Json>& events) {
    const User& user = change.subject();
    if (!change.before || !change.after || change.before->addresses != change.after->addresses) {
        const char* what = change.after ? "discovered" : change.departure == Departure::expired ? "expired" : "removed";
        events.push_back({{"event", what}, {"user", user.id}, {"addresses", texts_of(user.addresses)}});
    }
    if (priority_of(change.before) != priority_of(change.after)) {
        events.push_back({{"event", "priority"},
                          {"user", user.id},
                          {"priority", name(priority_of(change.after))},
                          {"was", name(priority_of(change.before))}});
    }
}

void add_events(const Change<Bearer>& change, std::vector<Json>& events) {
    const Standing standing = change.subject().outcome();
    if (!changes_state(change)) return;
    events.push_back({{"event", "bearer"},
                      {"bearer", change.subject().id},
                      {"state", change.after ? name(standing.state) : "removed"},
                      {"cause", to_record(standing)["cause"]}});
}

}  // namespace

Events::Events(EventLoop& loop, RegistryThread& registry_thread, IncidentLog& incidents)
    : loop_(loop),
      incidents_(incidents),
      observation_(registry_thread.observe([this](const Registry&, const auto& changes) { on_commit(changes); })) {}

void Events::add_subscriber(const std::shared_ptr<rpc::Connection>& connection) {
    if (std::none_of(subscribers_.begin(), subscribers_.end(),
                     [&](const Subscriber& each) { return each.connection.lock() == connection; })) {
        subscribers_.push_back({connection});
    }
    wanted_ = true;
}

void Events::on_commit(const std::vector<AnyChange>& changes) {
    std::vector<Json> events;
    uint64_t lost = 0;
    for (const AnyChange& any : changes) {
        if (const auto* bearer = std::get_if<Change<Bearer>>(&any); bearer != nullptr && wanted_)
            add_events(*bearer, events);
        const auto* change = std::get_if<Change<User>>(&any);
        if (change == nullptr) continue;
        if (priority_of(change->before) != priority_of(change->after)) {
            log::info("priority of {}: {} -> {}{}", change->subject().id, name(priority_of(change->before)),
                      name(priority_of(change->after)), change->after ? "" : " (no longer discovered)");
        }
        if (change->departure == Departure::evicted) {
            log::info("{} is evicted from {}, which the core has given to another handset{}", change->subject().id,
                      lost_addresses(*change), change->after ? "" : "; it is no longer discovered");
        }
        if (!wanted_) continue;
        if (events.size() < most_events_per_commit) {
            add_events(*change, events);
        } else {
            lost++;
        }
    }
    if (lost != 0) events.push_back({{"event", "lost"}, {"count", lost}});
    if (events.empty()) return;
    loop_.post([this, events = std::move(events)] {
        for (const Json& event : events) send(event);
    });
}

void Events::tell_of_dataplane(bool is_up) {
    incidents_.add({"dataplane", is_up ? "up" : "down"});
    send({{"event", "dataplane"}, {"up", is_up}});
}

void Events::on_dataplane_status(const rpc::Outcome& outcome) {
    std::erase_if(subscribers_, [](const Subscriber& each) {
        const auto connection = each.connection.lock();
        return !connection || !connection->is_open();
    });
    wanted_ = !subscribers_.empty();
    const Json status = std::holds_alternative<Json>(outcome) ? std::get<Json>(outcome) : Json();
    const std::optional<Json> before = std::exchange(last_status_, status);
    if (!before) return;
    if (before->is_null() || status.is_null() || before->at("pid") != status.at("pid")) {
        if (!before->is_null()) tell_of_dataplane(false);
        if (!status.is_null()) tell_of_dataplane(true);
        return;
    }
    for (const auto& [port, now] : status.at("ports").items()) {
        // The count shows flaps that came and went between two looks.
        const Json& then = before->at("ports").at(port);
        bool up = then.at("up");
        for (uint64_t change = then.at("link_changes"); change < now.at("link_changes"); change++) {
            up = !up;
            incidents_.add({"link", port + (up ? " up" : " down")});
            send({{"event", "link"}, {"port", port}, {"up", up}});
        }
    }
}

void Events::send(Json event) {
    event["time"] = std::chrono::duration<double>(std::chrono::system_clock::now().time_since_epoch()).count();
    for (Subscriber& subscriber : subscribers_) {
        const auto connection = subscriber.connection.lock();
        if (!connection) continue;
        if (subscriber.lost != 0 &&
            connection->notify("event", {{"event", "lost"}, {"count", subscriber.lost}, {"time", event["time"]}})) {
            subscriber.lost = 0;
        }
        if (!connection->notify("event", event)) subscriber.lost++;
    }
}

}  // namespace iops

#include "control/incidents/entries.hpp"

#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

bool is_operators(const Ref<Actor>& by) {
    return by && by->kind == Actor::Kind::operator_;
}

/// The fields that are new or different, with no digest of a password.
template <class T>
std::string differences(const Change<T>& change) {
    const Json before = change.before ? to_record(*change.before) : Json::object();
    const Json after = to_record(*change.after);
    std::vector<std::string> parts;
    for (const auto& [key, value] : after.items()) {
        const bool is_unset = value.is_null() || value == false || value == Json::array();
        if (key == "id" || key == "standing" || key == "ha1_sha256" || key == "discovery" || key == "added" ||
            (change.before ? before.value(key, Json()) == value : is_unset))
            continue;
        std::vector<std::string> values;
        for (const Json& each : value) values.push_back(each.is_string() ? each.get<std::string>() : to_line(each));
        parts.push_back(key == "ha1" ? "a new password" : key + " " + (values.empty() ? "none" : join(values, " ")));
    }
    for (const auto& [key, value] : before.items()) {
        if (!after.contains(key) && !key.starts_with("ha1")) parts.push_back("no " + key);
    }
    return join(parts, ", ");
}

template <class T>
std::string summary(const Change<T>& change) {
    if (!change.after) return "removed";
    const std::string fields = differences(change);
    return (change.before ? "changed" : "added") + (fields.empty() ? "" : ": " + fields);
}

void add(const Change<User>& change, std::vector<Incident>& incidents) {
    const User& user = change.subject();
    const auto note = [&](const char* event, std::string text, bool is_routine) {
        incidents.push_back({event, std::move(text), change.by, user.id, is_routine && !is_operators(change.by)});
    };
    const Priority was = priority_of(change.before);
    const Priority is = priority_of(change.after);
    const bool is_gone = !change.after || (change.before && change.before->discovery && !change.after->discovery);
    if (change.by && change.by->is_bulk) {
        // Only its priority is told.
    } else if (change.departure == Departure::evicted) {
        note("evicted", "from " + lost_addresses(change) + ", which another handset has now", false);
    } else if (is_gone && change.departure != Departure::by_operator) {
        note("lost", change.departure == Departure::expired ? "it did not renew in time" : "it withdrew",
             was == Priority::normal);
    } else if (!change.after || is_operators(change.by)) {
        if (!change.after || was == is || change.before == nullptr || change.before->groups != user.groups ||
            change.before->addresses != user.addresses)
            note("user", summary(change), true);
    } else if (!change.before || change.before->addresses != user.addresses ||
               (!change.before->discovery && user.discovery)) {
        note("discovered", "at " + join(texts_of(user.addresses), ", "), true);
    }
    if (was != is) note("priority", fmt::format("{} (was {})", name(is), name(was)), false);
}

void add(const Change<Order>& change, std::vector<Incident>& incidents) {
    const Order none;
    const Order& before = change.before ? *change.before : none;
    const Order& after = change.after ? *change.after : none;
    std::vector<std::string> parts;
    if (before.priority != after.priority) {
        parts.push_back(after.priority == Priority::normal ? "its priority is its own again"
                                                           : fmt::format("held at {}", name(after.priority)));
    }
    for (const std::string& group : after.joined) {
        if (!has(before.joined, group)) parts.push_back("joins " + group);
    }
    for (const std::string& group : after.left) {
        if (!has(before.left, group)) parts.push_back("leaves " + group);
    }
    incidents.push_back({"override", parts.empty() ? "ended" : join(parts, ", "), change.by, change.subject().id});
}

void add(const Change<Account>& change, std::vector<Incident>& incidents) {
    const Account& account = change.subject();
    const bool is_bar = change.before && change.after && change.before->allow_service != account.allow_service;
    const std::string what = !is_bar ? summary(change) : account.allow_service ? "is unbarred" : "is barred";
    for (const auto& [id, service] : account.service_ids) {
        incidents.push_back({"account", account.id + " " + what, change.by, id});
        if (!is_bar) break;  // a bar is part of the record of each of its users
    }
}

void add(const Change<Group>& change, std::vector<Incident>& incidents) {
    incidents.push_back(
        {"group", change.subject().id + " " + summary(change), change.by, "", !is_operators(change.by)});
}

void add(const Change<Bearer>& change, std::vector<Incident>& incidents) {
    const std::string& id = change.subject().id;
    if (!change.after || is_operators(change.by))
        return incidents.push_back({"bearer", id + " " + summary(change), change.by});
    if (!changes_state(change)) return;
    const Standing standing = change.after->outcome();
    // A peer that keeps refusing must not fill the log with each try.
    if (change.before && change.before->outcome().state == standing.state &&
        change.before->outcome().cause == standing.cause)
        return;
    incidents.push_back(
        {"bearer",
         fmt::format("{} is {}{}{}", id, name(standing.state), standing.cause.empty() ? "" : ": ", standing.cause),
         change.by, "", !change.after->dynamic_for.empty()});
}

void add(const Change<Override>& change, std::vector<Incident>& incidents) {
    incidents.push_back(
        {"setting", change.subject().id + (change.after ? " is " + change.after->value : " is unset"), change.by});
}

void add(const Change<Lease>& /*change*/, std::vector<Incident>& /*incidents*/) {}

}  // namespace

bool may_be_incident(const AnyChange& any) {
    return std::visit(
        []<class T>(const Change<T>& change) {
            const bool is_bulk = change.by && change.by->is_bulk;
            if constexpr (std::is_same_v<T, User>)
                return priority_of(change.before) != priority_of(change.after) || !(is_bulk || change.transient);
            return !std::is_same_v<T, Lease> && (!is_bulk || std::is_same_v<T, Order>);
        },
        any);
}

void add_incidents(const AnyChange& any, std::vector<Incident>& incidents) {
    std::visit([&](const auto& change) { add(change, incidents); }, any);
}

bool changes_state(const Change<Bearer>& change) {
    return !change.before || !change.after ||
           (change.before->outcome() != change.after->outcome() &&
            (!change.transient || change.before->obstacle != change.after->obstacle));
}

std::string lost_addresses(const Change<User>& change) {
    std::vector<Ip> lost = change.before->addresses;
    std::erase_if(lost, [&](const Ip& each) { return change.after && has(change.after->addresses, each); });
    return join(texts_of(lost), ", ");
}

}  // namespace iops

#include "control/standby/messages.hpp"

#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops::standby {
namespace {

/// The boxes' clocks have nothing in common, so a moment travels as the time that is left until it.
template <class T>
Json message_for(const Change<T>& change, Nanos now) {
    Json message = {{"kind", Kind<T>::name}};
    if (change.transient) message["transient"] = true;
    if (change.departure != Departure::by_operator) message["departure"] = change.departure;
    if (change.by) message["by"] = {change.by->kind, change.by->name, change.by->is_bulk};
    if (!change.after) return message["gone"] = change.before->id, message;
    message["record"] = to_stamped_record(*change.after);
    if constexpr (std::is_same_v<T, User>) {
        if (change.after->lifetime != 0) message["left"] = change.after->deadline - now;
        if (change.after->renewal) message["renewal"] = *change.after->renewal;
    }
    if constexpr (std::is_same_v<T, User> || std::is_same_v<T, Bearer>) {
        if (change.after->overlap_until != 0) message["overlap"] = change.after->overlap_until - now;
    }
    return message;
}

template <class T>
Change<T> change_in(Json& message, Nanos now) {
    Change<T> change{nullptr, nullptr, message.value("departure", Departure::by_operator),
                     message.value("transient", false)};
    if (const auto by = message.find("by"); by != message.end())
        change.by = std::make_shared<const Actor>(Actor{by->at(0), by->at(1), by->at(2)});
    if (message.contains("gone")) {
        T gone;
        gone.id = message["gone"];
        change.before = std::make_shared<const T>(std::move(gone));
        return change;
    }
    T entity = from_stamped_record<T>(std::move(message.at("record")));
    if constexpr (std::is_same_v<T, User>) {
        if (message.contains("left")) entity.deadline = now + message["left"].get<Nanos>();
        if (message.contains("renewal")) entity.renewal = message["renewal"].get<uint32_t>();
    }
    if constexpr (std::is_same_v<T, User> || std::is_same_v<T, Bearer>) {
        if (message.contains("overlap")) entity.overlap_until = now + message["overlap"].get<Nanos>();
    }
    change.after = std::make_shared<const T>(std::move(entity));
    return change;
}

}  // namespace

Hello exchange_hellos(Channel& channel, const Hello& own) {
    channel.write({{"format", stream_format},
                   {"version", IOPS_VERSION},
                   {"active", own.is_active},
                   {"seen", own.seen.ends},
                   {"configuration", own.values}});
    channel.flush();
    const Json theirs = channel.read();
    if (const Json format = theirs.value("format", Json()); format != stream_format) {
        throw Error(Fault::conflict, "it speaks format {}, and this release speaks format {}; upgrade the older box",
                    quote(to_line(format)), stream_format);
    }
    return {theirs.at("active"), {theirs.at("seen")}, theirs.at("configuration")};
}

void send_parcel(Channel& channel, const Parcel& parcel) {
    for (const AnyChange& any : parcel.changes)
        channel.write(std::visit([](const auto& change) { return message_for(change, monotonic_now()); }, any));
    channel.write({{"end", parcel.changes.size()}, {"lag", parcel.lag}});
    channel.flush();
}

Parcel receive_parcel(Channel& channel, const Config& config) {
    // A user may have an account, an order and a lease for each address.
    const size_t most = 8 * size_t{config.max_users} + config.max_groups + (1U << 20U);
    Parcel parcel;
    try {
        Json message = channel.read();
        for (; !message.contains("end"); message = channel.read()) {
            const size_t count = parcel.changes.size();
            if (count == most) throw Error(Fault::limit, "it sent over {} records; raise dataplane.max_users", most);
            const std::string kind = message.at("kind");
            for_each_kind([&]<class T>() {
                if (kind == Kind<T>::name) parcel.changes.emplace_back(change_in<T>(message, monotonic_now()));
            });
            if (parcel.changes.size() == count) throw Error("it sent a record of the unknown kind {}", quote(kind));
        }
        if (message["end"] != parcel.changes.size()) throw Error("some records are missing");
        parcel.lag = message.at("lag");
    } catch (const Error& error) {
        if (parcel.changes.empty()) throw;
        throw Error(error.fault(), "its stream was cut short after {} records, of which none was used: {}",
                    parcel.changes.size(), error.what());
    }
    return parcel;
}

}  // namespace iops::standby

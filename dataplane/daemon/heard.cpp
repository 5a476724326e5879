#include "dataplane/daemon/heard.hpp"

namespace iops {
namespace {

/// Someone whose last packet is older than this has stopped talking.
constexpr Nanos longest_pause = 500 * millisecond;
constexpr size_t most_talking_groups = 1000, most_talkers = 16;

/// The age of the latest of the times that `pick` takes from the workers' entries.
template <class Pick>
std::optional<Nanos> age_of(const Forwarder& forwarder, EntryCounters TableView::*which, table::Tag tag, Pick pick) {
    uint32_t latest = 0;
    for (const auto& view : forwarder.snapshot().tables) {
        if (const EntryCounters::Entry* entry = ((*view).*which).find(tag)) latest = std::max(latest, pick(*entry));
    }
    return latest != 0 ? std::optional(EntryCounters::age_of(latest, forwarder.clock().now())) : std::nullopt;
}

uint32_t when_heard(const EntryCounters::Entry& entry) {
    return entry.heard.get();
}

template <class Address>
void add_talkers(const Forwarder& forwarder, Address address, const table::Group* group, Json& talkers) {
    const auto is_recent = [](std::optional<Nanos> age) { return age && *age <= longest_pause; };
    if (group == nullptr || talkers.size() == most_talking_groups ||
        !is_recent(age_of(forwarder, &TableView::groups, group->tag, when_heard)))
        return;
    const auto when_talked = [&](const EntryCounters::Entry& entry) {
        return entry.talked_in.get() == group->tag.bits() ? entry.talked.get() : 0;
    };
    Json found = Json::array();
    for (const std::span<const Address> members : {group->unicast<Address>(), group->others<Address>()}) {
        for (const Address member : members) {
            const table::UserValue user = forwarder.reader().user(member);
            if (user && found.size() < most_talkers &&
                is_recent(age_of(forwarder, &TableView::users, user.tag(), when_talked)))
                found.push_back(Ip(member).text());
        }
    }
    talkers[Ip(address).text()] = std::move(found);
}

}  // namespace

Json report_heard(const Forwarder& forwarder, const std::vector<Ip>& addresses) {
    table::Reader& reader = forwarder.reader();
    Json ages = Json::array();
    reader.enter();
    for (const Ip& address : addresses) {
        const table::UserValue user = address.visit([&](auto key) { return reader.user(key); });
        const auto age = user ? age_of(forwarder, &TableView::users, user.tag(), when_heard) : std::nullopt;
        ages.push_back(age ? Json(in_seconds(*age)) : Json());
    }
    reader.leave();
    return ages;
}

Json report_talkers(const Forwarder& forwarder, const std::vector<Ip>& groups) {
    table::Reader& reader = forwarder.reader();
    Json talkers = Json::object();
    reader.enter();
    for (const Ip& group : groups)
        group.visit([&](auto address) { add_talkers(forwarder, address, reader.group(address), talkers); });
    if (groups.empty()) {
        const auto look = [&](auto address, uint32_t value) {
            add_talkers(forwarder, address, reader.record(value), talkers);
        };
        reader.groups<Ip4>().for_each(look);
        reader.groups<Ip6>().for_each(look);
    }
    reader.leave();
    return talkers;
}

}  // namespace iops

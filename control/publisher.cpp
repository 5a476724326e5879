#include "control/publisher.hpp"

#include "common/error.hpp"
#include "common/instance.hpp"
#include "common/log.hpp"
#include "common/site_note.hpp"

namespace iops {
namespace {

table::GroupChange entry_for(const Registry& registry, const Group& group, const Ip& address) {
    table::GroupChange entry;
    entry.address = address;
    entry.tunnel_port = group.tunnel_port;
    const bool automatic = group.delivery == Delivery::automatic;
    unsigned listened_to = 0;
    for (const Seat& seat : registry.roster(group).seats) {
        entry.priority = std::max(entry.priority, seat.priority);  // TS 23.180 10.5.1.4
        listened_to |= seat.listening;
        if (seat.address.family() != address.family()) continue;
        const bool unicast = automatic ? seat.listening == 0 : group.delivery != Delivery::bearer;
        (unicast ? entry.unicast : entry.others).push_back(seat.address);
    }
    for (size_t bit = 0; bit < group.bearers.size(); bit++) {
        if (automatic ? (listened_to >> bit & 1U) == 0 : group.delivery == Delivery::unicast) continue;
        entry.bearers.push_back(static_cast<table::BearerId>(registry.get<Bearer>(group.bearers[bit]).row));
    }
    return entry;
}

std::string note_for(const Registry& registry) {
    SiteNote note;
    for (const auto& [id, bearer] : registry.all<Bearer>()) {
        note.bearers.push_back({static_cast<uint32_t>(bearer->row), bearer->id, bearer->to, bearer->rate});
    }
    std::sort(note.bearers.begin(), note.bearers.end(), [](const auto& a, const auto& b) { return a.id < b.id; });
    for (const auto& [key, setting] : registry.all<Override>()) note.overrides[setting->id] = setting->value;
    return note.encode();
}

}  // namespace

table::Changes stale_entries(Registry& registry) {
    Stale& stale = registry.stale();
    std::sort(stale.addresses.begin(), stale.addresses.end());
    stale.addresses.erase(std::unique(stale.addresses.begin(), stale.addresses.end()), stale.addresses.end());
    table::Changes changes;
    for (const Ip& address : stale.addresses) changes.users.push_back({address, registry.priority_at(address)});
    for (const Ip& address : stale.group_addresses) {
        if (const Group* group = registry.group_at(address)) {
            changes.groups.push_back(entry_for(registry, *group, address));
        } else {
            changes.removed_groups.push_back(address);
        }
    }
    if (stale.note) changes.note = note_for(registry);
    return changes;
}

Publisher::Publisher(Registry& registry)
    : registry_(registry),
      capacity_{registry.config().max_users, registry.config().max_groups, registry.config().group_memory} {
    const std::string path = registry.config().table_path();
    try {
        if (auto segment = table::Segment::open(path, table::Segment::Access::write)) {
            if (segment->header().capacity != capacity_) throw table::Refused(path + " was made for other sizes");
            take_over(std::move(segment));
            return;
        }
    } catch (const table::Refused& refusal) {
        log::warning("building a new table: {}", refusal.what());
    }
    try {
        const std::string draft = path + ".new";
        take_over(table::Segment::create(draft, capacity_));
        give_to_directory_owner(draft);
        if (rename(draft.c_str(), path.c_str()) != 0) throw system_failure("cannot rename {}", draft);
    } catch (const table::Refused& refusal) {
        throw Error(Fault::limit, "cannot build the table from the stored users: {}", refusal.what());
    }
}

void Publisher::take_over(std::shared_ptr<table::Segment> segment) {
    writer_.emplace(std::move(segment), table::Writer::Options{});
    // All that the registry restored is stale already. Add all that the table holds, in case it should not.
    Stale& stale = registry_.stale();
    for (const Ip& address : writer_->user_addresses()) stale.addresses.push_back(address);
    for (const Ip& address : writer_->group_addresses()) stale.group_addresses.insert(address);
    stale.note = true;
    writer_->apply(stale_entries(registry_));
    registry_.settle();
}

void Publisher::publish(const std::function<void()>& store) {
    try {
        writer_->apply(stale_entries(registry_), store);
    } catch (const table::Refused& refusal) {
        throw Error(Fault::limit, "{}", refusal.what());
    }
}

}  // namespace iops

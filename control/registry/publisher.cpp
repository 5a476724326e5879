#include "control/registry/publisher.hpp"

#include "common/config/runtime.hpp"
#include "common/error.hpp"
#include "common/linux/daemon.hpp"
#include "common/log.hpp"
#include "control/registry/subchannel.hpp"

namespace iops {
namespace {

table::NoticeBytes notice_for(const BearerConfig& config, const Group& group, const Bearer& bearer, const Ip& address) {
    const SubchannelMessage message{.is_5g = bearer.kind != BearerKind::lte,
                                    .ssrc = static_cast<uint32_t>(bearer.row) * table::golden32,
                                    .group = group.id,
                                    .tmgi = bearer.standing.tmgi,
                                    .address = bearer.ssm ? bearer.ssm->group : address,
                                    .media_port = config.media_port,
                                    .floor_port = config.floor_port};
    return {encode_map(message), encode_unmap(message)};
}

table::GroupChange entry_for(const Registry& registry, const Group& group, const Ip& address) {
    // A bit for each of the group's bearers: those that can carry it, and those that members may do without unicast on.
    unsigned carrying = 0;
    unsigned relied_on = 0;
    for (size_t bit = 0; bit < group.bearers.size(); bit++) {
        const auto& bearer = registry.get<Bearer>(group.bearers[bit]);
        if (!bearer.carries() || (bearer.ssm && bearer.ssm->group.family() != address.family())) continue;
        carrying |= 1U << bit;
        if (bearer.overlap_until == 0 && bearer.obstacle.empty()) relied_on |= 1U << bit;
    }
    const bool all_relied_on = relied_on + 1 == 1U << group.bearers.size();
    const auto gets_unicast = [&](const Seat& seat) {
        if (group.delivery == Delivery::unicast || group.delivery == Delivery::both) return true;
        if (group.delivery == Delivery::bearer && all_relied_on) return false;
        return seat.overlapping || (seat.listening & relied_on) == 0;
    };

    table::GroupChange entry;
    entry.address = address;
    entry.tunnel_port = group.tunnel_port;
    unsigned listened_to = 0;
    for (const Seat& seat : registry.roster(group).seats) {
        listened_to |= seat.listening;
        entry.priority = std::max(entry.priority, seat.priority);  // TS 23.180 10.5.1.4
        if (seat.address.family() != address.family()) continue;
        (gets_unicast(seat) ? entry.unicast : entry.others).push_back(seat.address);
    }
    const unsigned in_use = group.delivery == Delivery::unicast     ? 0
                            : group.delivery == Delivery::automatic ? carrying & listened_to
                                                                    : carrying;
    for (size_t bit = 0; bit < group.bearers.size(); bit++) {
        if ((in_use >> bit & 1U) == 0) continue;
        const auto& bearer = registry.get<Bearer>(group.bearers[bit]);
        entry.bearers.push_back(static_cast<table::BearerId>(bearer.row));
        entry.notices.push_back(notice_for(registry.config().bearers, group, bearer, address));
    }
    return entry;
}

std::string runtime_config_of(const Registry& registry) {
    RuntimeConfig runtime_config;
    for (const auto& [id, bearer] : registry.all<Bearer>()) {
        if (!bearer->has_way_in()) continue;
        runtime_config.bearers.push_back(
            {static_cast<uint32_t>(bearer->row), bearer->id, bearer->standing.to.value_or(Endpoint{}), bearer->rate,
             subchannel_of(*bearer, registry.config().bearers),
             bearer->ssm ? std::optional(bearer->ssm->source) : std::nullopt, bearer->interface});
    }
    std::sort(runtime_config.bearers.begin(), runtime_config.bearers.end(),
              [](const auto& a, const auto& b) { return a.id < b.id; });
    runtime_config.overrides = registry.overrides();
    runtime_config.standing_by = !registry.is_forwarding();
    return runtime_config.encode();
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
    if (stale.runtime_config) changes.runtime_config = runtime_config_of(registry);
    return changes;
}

Delivered delivery_of(const Registry& registry, const Group& group) {
    Delivered delivered;
    for (const Ip& address : group.addresses) {
        const table::GroupChange entry = entry_for(registry, group, address);
        delivered.unicast = std::max(delivered.unicast, entry.unicast.size());
        for (const std::string& id : group.bearers) {
            if (has(entry.bearers, static_cast<table::BearerId>(registry.get<Bearer>(id).row)))
                delivered.bearers.insert(id);
        }
    }
    return delivered;
}

void require_room_for_groups(const Registry& registry) {
    uint64_t bytes = 0;
    for (const auto& [id, group] : registry.all<Group>()) {
        for (const Ip& address : group->addresses) {
            const auto seats = std::ranges::count(registry.roster(*group).seats, address.family(),
                                                  [](const Seat& seat) { return seat.address.family(); });
            bytes += sizeof(table::Group) + table::line_bytes + static_cast<size_t>(seats) * address.bytes().size();
        }
    }
    if (bytes > registry.config().group_memory / 2)
        throw Error(Fault::limit,
                    "the table is full: groups have used up their memory; raise dataplane.group_memory_mb");
}

Publisher::Publisher(Registry& registry) : registry_(registry) {
    const Config& config = registry.config();
    const table::Capacity capacity{config.max_users, config.max_groups, config.group_memory};
    const std::string path = config.table_path();
    try {
        if (auto segment = table::Segment::open(path, table::Segment::Access::write)) {
            if (segment->header().capacity != capacity || segment->header().ipv6_owner() != config.pools.ipv6_owner)
                throw table::Refused(path + " was made for other sizes");
            take_over(std::move(segment));
            return;
        }
    } catch (const table::Refused& refusal) {
        log::warning("building a new table: {}", refusal.what());
    }
    try {
        const std::string draft = path + ".new";
        take_over(table::Segment::create(draft, capacity, config.pools.ipv6_owner));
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
    stale.runtime_config = true;
    writer_->apply(stale_entries(registry_));
    registry_.settle();
}

bool Publisher::publish(const std::function<void()>& store) {
    try {
        const uint32_t raises = writer_->raises();
        writer_->apply(stale_entries(registry_), store);
        return writer_->raises() != raises;
    } catch (const table::Refused& refusal) {
        throw Error(Fault::limit, "{}", refusal.what());
    }
}

}  // namespace iops

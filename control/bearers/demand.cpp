#include "control/bearers/demand.hpp"

#include <fmt/core.h>

#include "dataplane/table/layout.hpp"

namespace iops {
namespace {

/// A bearer outlasts its call by this, so that the Unmaps get out.
constexpr Nanos unmap_time = second;

class DemandFinder {
public:
    DemandFinder(Registry& registry, const Activity& activity)
        : registry_(registry),
          config_(registry.config().bearers),
          activity_(activity),
          hang_time_(with_overrides(registry.config().tuning, registry.overrides()).silence + unmap_time) {}

    Demand run() {
        remove_idle_bearers();
        for (const auto& [address, time] : activity_.heard) {
            for (const BroadcastPolicy* policy : {&config_.lte, &config_.nr}) {
                const Group* group = registry_.group_at(address);
                if (group != nullptr && is_recent(time) && deserves(*group, *policy))
                    add_bearer(*group, policy->dynamic_kind);
            }
        }
        Demand demand{{}, hang_time_, config_.lte.dynamic_members != 0 || config_.nr.dynamic_members != 0};
        for (const auto& [id, bearer] : registry_.all<Bearer>()) {
            if (!bearer->managed) continue;
            demand.needs.push_back({bearer, wish_for(*bearer)});
            if (bearer->kind == BearerKind::multicast_5g || !bearer->dynamic_for.empty())
                demand.depends_on_activity = true;
        }
        return demand;
    }

private:
    [[nodiscard]] bool is_recent(Nanos time) const { return registry_.now() - time < hang_time_; }

    [[nodiscard]] bool talks(const Group& group) const {
        return std::any_of(group.addresses.begin(), group.addresses.end(), [&](const Ip& address) {
            const auto heard = activity_.heard.find(address);
            return heard != activity_.heard.end() && is_recent(heard->second);
        });
    }

    void remove_idle_bearers() {
        std::vector<std::string> idle;
        for (const auto& [id, bearer] : registry_.all<Bearer>()) {
            if (bearer->dynamic_for.empty()) continue;
            const std::vector<const Group*> groups = registry_.groups_of(*bearer);
            if (groups.empty() || !(talks(*groups.front()) || is_recent(activity_.watched_since)))
                idle.push_back(bearer->id);
        }
        for (const std::string& id : idle) registry_.remove_bearer(id);
    }

    [[nodiscard]] bool deserves(const Group& group, const BroadcastPolicy& policy) const {
        const auto on_same_network = [&](const std::string& id) {
            return table_for(registry_.get<Bearer>(id).kind) == table_for(policy.dynamic_kind);
        };
        return policy.dynamic_members != 0 && registry_.roster(group).members >= policy.dynamic_members &&
               group.delivery != Delivery::unicast && group.bearers.size() < table::max_group_bearers &&
               registry_.all<Bearer>().size() < max_bearers &&
               std::none_of(group.bearers.begin(), group.bearers.end(), on_same_network);
    }

    void add_bearer(Group group, BearerKind kind) {
        Bearer bearer;
        bearer.id = fmt::format("dynamic-{}-{}", name(kind), group.row);
        bearer.kind = kind;
        bearer.managed = true;
        bearer.dynamic_for = group.id;
        if (registry_.find<Bearer>(bearer.id)) return;  // an operator has taken the name
        group.bearers.push_back(bearer.id);
        registry_.put(std::move(bearer));
        registry_.put(std::move(group));
    }

    [[nodiscard]] Wish wish_for(const Bearer& bearer) const {
        const bool may_be_in_call = bearer.carries() && is_recent(activity_.watched_since);
        Wish wish{.kind = bearer.kind,
                  .rate = bearer.rate != 0 ? bearer.rate : config_.bit_rate,
                  .ssm = bearer.ssm,
                  .areas = bearer.areas.empty() ? config_.policy(bearer.kind).areas : bearer.areas,
                  .active = bearer.kind != BearerKind::multicast_5g || may_be_in_call};
        for (const Group* group : registry_.groups_of(bearer)) {
            wish.priority = std::max(wish.priority, registry_.priority_of(*group));
            wish.active = wish.active || talks(*group);  // TS 23.289 7.3.3.4
        }
        return wish;
    }

    Registry& registry_;
    const BearerConfig& config_;
    const Activity& activity_;
    Nanos hang_time_;
};

}  // namespace

Demand find_demand(Registry& registry, const Activity& activity) {
    return DemandFinder(registry, activity).run();
}

}  // namespace iops

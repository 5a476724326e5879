#include "control/standby/merge.hpp"

#include <unordered_map>

#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops::standby {
namespace {

using Step = std::function<void(Registry&)>;
template <class T>
using Index = std::unordered_map<std::string_view, Ref<T>>;

template <class T, class Visit>
void for_each_in(const State& state, Visit visit) {
    for (const AnyChange& any : state) {
        if (const auto* change = std::get_if<Change<T>>(&any); change != nullptr && change->after) visit(change->after);
    }
}

template <class T>
Index<T> index_of(const State& state) {
    Index<T> index;
    for_each_in<T>(state, [&](const Ref<T>& entity) { index.emplace(entity->id, entity); });
    return index;
}

History history_in(const State& state) {
    History history;
    for_each_in<Lease>(state, [&](const Ref<Lease>& lease) {
        if (History::is_part(*lease)) history.add(History::end_in(*lease));
    });
    return history;
}

// Each `take` gives the active box one of the standby's entities. In a conflict, both have changed it.

template <class T>
void take(Registry& registry, T theirs, bool in_conflict) {
    if (!in_conflict) registry.put(std::move(theirs));
}

void take(Registry& registry, Bearer theirs, bool in_conflict) {
    if (!in_conflict) registry.inherit(std::move(theirs));
}

void take(Registry& registry, Group theirs, bool in_conflict) {
    std::erase_if(theirs.bearers, [&](const std::string& bearer) { return !registry.find<Bearer>(bearer); });
    if (!in_conflict) registry.put(std::move(theirs));
}

void take(Registry& registry, Order theirs, bool in_conflict) {
    if (const Ref<Order> ours = in_conflict ? registry.find<Order>(theirs.id) : nullptr) {
        const Priority highest = std::max(ours->priority, theirs.priority);
        theirs = *ours;
        theirs.priority = highest;
    }
    registry.put(std::move(theirs));
}

void take(Registry& registry, User theirs, bool in_conflict) {
    const Ref<User> ours = registry.find<User>(theirs.id);
    if (const Discovery* said = theirs.discovery.get()) {
        const Ref<Account> account = registry.find<Account>(said->account);
        if (!account || !account->allow_service) return;
    }
    if (ours && in_conflict) {
        const Priority highest = std::max(ours->priority, theirs.priority);
        const bool was_heard_later =
            theirs.discovery && ours->discovery && theirs.deadline - theirs.lifetime > ours->deadline - ours->lifetime;
        if (!was_heard_later) return registry.set_priority(ours->id, highest);
        theirs.priority = highest;
    }
    std::erase_if(theirs.groups, [&](const std::string& group) { return !registry.find<Group>(group); });
    std::erase_if(theirs.listening, [&](const std::string& bearer) { return !registry.find<Bearer>(bearer); });
    registry.obey(theirs);
    if (!ours || to_record(*ours) != to_record(theirs)) return registry.inherit(std::move(theirs));
    if (theirs.renewal) registry.renew(ours->id, *theirs.renewal);
}

// Each `drop` removes one that the standby has seen and then removed.

void drop(Registry& registry, const User& user) {
    if (user.priority == Priority::normal) registry.remove_user(user.id);
}
void drop(Registry& registry, const Group& group) {
    if (!group.learned) registry.remove_group(group.id);
}
void drop(Registry& registry, const Order& order) {
    registry.put(Order{{order.id}, Priority::normal, {}, {}});
}
void drop(Registry& registry, const Bearer& bearer) {
    registry.remove_bearer(bearer.id);
}
void drop(Registry& registry, const Account& account) {
    registry.remove_account(account.id);
}
void drop(Registry& registry, const Override& setting) {
    registry.remove_override(setting.id);
}
void drop(Registry& registry, const Lease& lease) {
    if (!History::is_part(lease)) registry.remove_lease(lease.id);
}

/// A learned group goes with its last member, so a user who comes back may need it again.
Step learning(const User& user, const Index<Group>& their_groups) {
    std::vector<Group> learned;
    for (const std::string& id : user.groups) {
        if (const auto group = their_groups.find(id); group != their_groups.end() && group->second->learned)
            learned.push_back(*group->second);
    }
    return [learned = std::move(learned)](Registry& registry) {
        for (const Group& group : learned) {
            if (!registry.find<Group>(group.id) && registry.group_at(group.addresses.front()) == nullptr)
                take(registry, group, false);
        }
    };
}

}  // namespace

State state_of(const Registry& registry) {
    State state;
    size_t count = 0;
    for_each_kind([&]<class T>() { count += registry.all<T>().size(); });
    state.reserve(count);
    for_each_kind([&]<class T>() {
        for (const auto& [id, entity] : registry.all<T>()) state.emplace_back(Change<T>{nullptr, entity});
    });
    return state;
}

void sort_by_row(State& state) {
    const auto first =
        std::ranges::find_if(state, [](const AnyChange& any) { return std::holds_alternative<Change<User>>(any); });
    std::ranges::sort(first, state.end(), {},
                      [](const AnyChange& any) { return std::get<Change<User>>(any).after->row; });
}

History history_of(const Registry& registry) {
    History history;
    const ById<Lease>& leases = registry.all<Lease>();
    for (auto each = leases.lower_bound(History::prefix); each != leases.end() && History::is_part(*each->second);
         ++each)
        history.add(History::end_in(*each->second));
    return history;
}

void mirror_all(Registry& registry, const State& state, const Ref<Actor>& by) {
    std::vector<AnyChange> removals;
    for_each_kind([&]<class T>() {
        const Index<T> wanted = index_of<T>(state);
        std::vector<Ref<T>> outdated;
        for (const auto& [id, entity] : registry.all<T>()) {
            const auto found = wanted.find(id);
            if constexpr (std::is_same_v<T, Account>) {
                // A service ID may have passed from one account to another, and can belong to only one.
                if (found == wanted.end() || found->second->stamp != entity->stamp) outdated.push_back(entity);
            } else if (found == wanted.end()) {
                removals.emplace_back(Change<T>{entity, nullptr, {}, false, by});
            }
        }
        for (const Ref<T>& entity : outdated) registry.mirror(Change<T>{entity, nullptr, {}, false, by});
        for_each_in<T>(state, [&](const Ref<T>& entity) {
            const Ref<T> own = registry.find_exactly<T>(entity->id);
            const bool is_same = own && own->stamp == entity->stamp;
            bool has_deadline = false;
            if constexpr (std::is_same_v<T, User>) has_deadline = entity->lifetime != 0;
            if (!is_same || has_deadline) registry.mirror(Change<T>{nullptr, entity, {}, is_same, by});
        });
    });
    std::for_each(removals.rbegin(), removals.rend(), [&](const AnyChange& any) { registry.mirror(any); });
}

std::vector<Step> plan_merge(const State& ours, const State& theirs) {
    const History we_have = history_in(ours);
    const History they_have = history_in(theirs);
    const Index<Group> their_groups = index_of<Group>(theirs);
    std::vector<Step> steps, takes;
    for_each_kind([&]<class T>() {
        const Index<T> held = index_of<T>(theirs);
        const Index<T> own = index_of<T>(ours);
        for_each_in<T>(ours, [&](const Ref<T>& entity) {
            if (!they_have.has_seen(entity->stamp) || held.contains(entity->id)) return;
            steps.emplace_back([entity](Registry& registry) {
                if (registry.find_exactly<T>(entity->id) == entity) drop(registry, *entity);
            });
        });
        for_each_in<T>(theirs, [&](const Ref<T>& entity) {
            if (we_have.has_seen(entity->stamp) || (std::is_same_v<T, Lease> && History::is_part(*entity))) return;
            if constexpr (std::is_same_v<T, User>) takes.push_back(learning(*entity, their_groups));
            const auto found = own.find(entity->id);
            const bool is_known = found != own.end() && they_have.has_seen(found->second->stamp);
            takes.emplace_back([entity, known = is_known ? found->second->stamp : Stamp{}](Registry& registry) {
                // What the merge itself has just changed counts as a conflict too, which errs on the side of priority.
                const Ref<T> now = registry.find<T>(entity->id);
                try {
                    take(registry, *entity, now && now->stamp != known);
                } catch (const Error& error) {
                    throw Error("its {} {} is dropped: {}", Kind<T>::name, quote(entity->id), error.what());
                }
            });
        });
    });
    std::ranges::reverse(steps);  // removals come first, since what is new may need their addresses
    std::ranges::move(takes, std::back_inserter(steps));
    for (const auto& [term, sequence] : they_have.ends) {
        if (we_have.has_seen({term, sequence})) continue;
        steps.emplace_back([lease = History::lease_for(term, sequence)](Registry& registry) { registry.put(lease); });
    }
    return steps;
}

}  // namespace iops::standby

// The registry's indexes and journal: what follows from one entity replacing another.
#include "control/registry/registry.hpp"

namespace iops {

template <class T>
void Registry::replace(T entity, bool transient) {
    Ref<T> before = find<T>(entity.id);
    if (before) entity.id = before->id;
    if (entity.row == 0) entity.row = before ? before->row : next_row_++;
    // A renewal is news for the other box of a pair. What only this box sees of a bearer is not.
    const bool is_own = transient && std::is_same_v<T, Bearer>;
    apply<T>(
        {std::move(before), is_own ? with_deadline(std::move(entity)) : stamped(std::move(entity)), {}, transient});
}

template <class T>
void Registry::apply(Change<T> change) {
    if (!change.transient || !std::is_same_v<T, Bearer>) require_active();
    sequence_++;
    change.by = actor_;
    exchange(change.before, change.after);
    journal_.emplace_back(std::move(change));
}

template <class T>
void Registry::exchange(const Ref<T>& before, const Ref<T>& after) {
    auto& entities = std::get<ById<T>>(entities_);
    const auto place = before ? entities.erase(entities.find(before->id)) : entities.end();
    if (after) entities.emplace_hint(place, after->id, after);
    relink(before.get(), after.get());
}

#define IOPS_INSTANTIATE(T)                   \
    template void Registry::replace(T, bool); \
    template void Registry::apply(Change<T>); \
    template void Registry::exchange(const Ref<T>&, const Ref<T>&);
IOPS_INSTANTIATE(User)
IOPS_INSTANTIATE(Group)
IOPS_INSTANTIATE(Bearer)
IOPS_INSTANTIATE(Override)
IOPS_INSTANTIATE(Account)
IOPS_INSTANTIATE(Lease)
IOPS_INSTANTIATE(Order)
#undef IOPS_INSTANTIATE

void Registry::roll_back(size_t length) {
    for (; journal_.size() > length; journal_.pop_back()) {
        std::visit([this](const auto& change) { this->exchange(change.after, change.before); }, journal_.back());
    }
}

void Registry::settle() {
    journal_ = {};
    stale_ = {};
}

void Registry::relink(const User* before, const User* after) {
    if (before != nullptr) {
        for (const Ip& address : before->addresses) {
            const auto holders = users_by_address_.find(key_of(address));
            if (holders == users_by_address_.end()) continue;  // its second address in one /64
            std::erase(holders->second, before);
            if (!holders->second.empty()) continue;
            users_by_address_.erase(holders);
            address_counts_[index(address.family())]--;
        }
        for (const std::string& group : before->groups) rosters_.at(group).members--;
        if (before->lifetime != 0) deadlines_.erase({before->deadline, before});
        if (before->contest) contests_.erase({before->contest->until, before});
        user_spellings_.remove(before->id);
        user_overlaps_.erase({before->overlap_until, before});
        if (before->priority != Priority::normal) raised_.erase(before->id);
    }
    if (after != nullptr) {
        for (const Ip& address : after->addresses) {
            std::vector<const User*>& holders = users_by_address_[key_of(address)];
            if (holders.empty()) address_counts_[index(address.family())]++;
            if (!has(holders, after)) holders.push_back(after);
        }
        for (const std::string& group : after->groups) rosters_.at(group).members++;
        if (after->lifetime != 0) deadlines_.emplace(after->deadline, after);
        if (after->contest) contests_.emplace(after->contest->until, after);
        user_spellings_.add(after->id);
        if (after->overlap_until != 0) user_overlaps_.emplace(after->overlap_until, after);
        if (after->priority != Priority::normal) raised_.insert(after->id);
    }
    // The address's class shows in every group of every identity that has it.
    for (const User* user : {before, after}) {
        if (user == nullptr) continue;
        for (const Ip& address : user->addresses) {
            const Ip key = key_of(address);
            stale_.addresses.push_back(key);
            for (const std::string& group : user->groups) reseat(key, group);
            for (const User* other : users_at(key)) {
                if (other == after) continue;
                for (const std::string& group : other->groups) reseat(key, group);
            }
        }
    }
}

void Registry::relink(const Group* before, const Group* after) {
    if (before != nullptr) {
        for (const Ip& address : before->addresses) {
            if (group_at(address) == before) groups_by_address_.erase(address);  // in a catch-up, it may have passed on
        }
        stale_.group_addresses.insert(before->addresses.begin(), before->addresses.end());
        for (const std::string& bearer : before->bearers) groups_by_bearer_.erase({bearer, before});
        if (after == nullptr) rosters_.erase(before->id);
        group_spellings_.remove(before->id);
    }
    if (after == nullptr) return;
    group_spellings_.add(after->id);
    for (const Ip& address : after->addresses) groups_by_address_[address] = after;
    stale_.group_addresses.insert(after->addresses.begin(), after->addresses.end());
    for (const std::string& bearer : after->bearers) groups_by_bearer_.emplace(bearer, after);
    for (const Seat& seat : rosters_[after->id].seats)
        reseat(key_of(seat.address), after->id);  // its bearers may be others
}

void Registry::relink(const Account* before, const Account* after) {
    if (before != nullptr && --accounts_by_realm_[before->realm] == 0) accounts_by_realm_.erase(before->realm);
    if (after != nullptr) accounts_by_realm_[after->realm]++;
    if (before != nullptr) {
        for (const auto& [id, service] : before->service_ids) {
            accounts_by_service_id_.erase(id);
            service_spellings_.remove(id);
        }
    }
    if (after != nullptr) {
        for (const auto& [id, service] : after->service_ids) {
            accounts_by_service_id_.emplace(id, after);
            service_spellings_.add(id);
        }
    }
}

const Account* Registry::account_of(std::string_view service_id) const {
    const auto found = service_spellings_.find(accounts_by_service_id_, service_id);
    return found != accounts_by_service_id_.end() ? found->second : nullptr;
}

void Registry::relink(const Bearer* before, const Bearer* after) {
    stale_.runtime_config = true;
    if (before != nullptr) bearer_overlaps_.erase({before->overlap_until, before});
    if (after == nullptr) return;
    if (after->overlap_until != 0) bearer_overlaps_.emplace(after->overlap_until, after);
    for (const Group* group : groups_of(*after))
        stale_.group_addresses.insert(group->addresses.begin(), group->addresses.end());
}

void Registry::relink(const Override* /*before*/, const Override* /*after*/) {
    stale_.runtime_config = true;
}

void Registry::relink(const Order* before, const Order* after) {
    if (before != nullptr) order_spellings_.remove(before->id);
    if (after != nullptr) order_spellings_.add(after->id);
}

Ip Registry::published_last(const Ip& key) const {
    const std::span<const User* const> holders = users_at(key);
    if (holders.empty()) return key;
    const std::vector<Ip>& addresses = (*std::ranges::max_element(holders, {}, &User::row))->addresses;
    return *std::find_if(addresses.rbegin(), addresses.rend(), [&](const Ip& each) { return key_of(each) == key; });
}

void Registry::reseat(const Ip& key, std::string_view group_id) {
    const Group& group = *all<Group>().at(group_id);
    Seat seat{published_last(key)};
    bool is_member = false;
    for (const User* user : users_at(key)) {
        seat.priority = std::max(seat.priority, user->priority);
        if (!has(user->groups, group_id)) continue;
        is_member = true;
        seat.overlapping = seat.overlapping || user->overlap_until != 0;
        for (size_t bit = 0; bit < group.bearers.size(); bit++) {
            if (has(user->listening, group.bearers[bit])) seat.listening |= static_cast<uint8_t>(1U << bit);
        }
    }
    std::vector<Seat>& seats = rosters_.find(group_id)->second.seats;
    const auto place =
        std::partition_point(seats.begin(), seats.end(), [&](const Seat& each) { return each.address < key; });
    const bool was_member = place != seats.end() && key_of(place->address) == key;
    if (was_member == is_member && (!is_member || *place == seat)) return;
    if (!is_member) {
        seats.erase(place);
    } else if (was_member) {
        *place = seat;
    } else {
        seats.insert(place, seat);
    }
    stale_.group_addresses.insert(group.addresses.begin(), group.addresses.end());
}

std::span<const User* const> Registry::users_at(const Ip& address) const {
    const auto found = users_by_address_.find(key_of(address));
    if (found == users_by_address_.end()) return {};
    return found->second;
}

std::optional<Priority> Registry::priority_at(const Ip& address) const {
    std::optional<Priority> highest;
    for (const User* user : users_at(address)) highest = std::max(highest, std::optional(user->priority));
    return highest;
}

const Group* Registry::group_at(const Ip& address) const {
    const auto found = groups_by_address_.find(address);
    return found != groups_by_address_.end() ? found->second : nullptr;
}

std::vector<const Group*> Registry::groups_of(const Bearer& bearer) const {
    std::vector<const Group*> found;
    for (auto each = groups_by_bearer_.lower_bound({bearer.id, nullptr});
         each != groups_by_bearer_.end() && each->first == bearer.id; ++each) {
        found.push_back(each->second);
    }
    return found;
}

Priority Registry::priority_of(const Group& group) const {
    Priority highest = Priority::normal;
    if (raised_.empty()) return highest;
    for (const Seat& seat : roster(group).seats) highest = std::max(highest, seat.priority);
    return highest;
}

std::vector<const User*> Registry::members(const Group& group) const {
    std::vector<const User*> found;
    for (const Seat& seat : roster(group).seats) {
        for (const User* user : users_at(seat.address)) {
            if (key_of(user->addresses.front()) == key_of(seat.address) && has(user->groups, group.id))
                found.push_back(user);
        }
    }
    return found;
}

}  // namespace iops

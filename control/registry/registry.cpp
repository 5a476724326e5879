// The registry's commands and their rules. Those for bearers are in bearer_rules.cpp, and indexes.cpp keeps
// the indexes in step.
#include "control/registry/registry.hpp"

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"
#include "dataplane/table/layout.hpp"

namespace iops {
namespace {

template <class Item>
void remove_repeats(std::vector<Item>& items, size_t most, std::string_view what) {
    for (size_t i = 1; i < items.size() && i <= most;) {
        const auto at = items.begin() + static_cast<ptrdiff_t>(i);
        if (std::find(items.begin(), at, *at) != at) {
            items.erase(at);
        } else {
            i++;
        }
    }
    if (items.size() > most) throw Error(Fault::limit, "the limit is {} {}", most, what);
}

}  // namespace

void check_id(const std::string& id) {
    if (id.empty() || id.size() > max_id_bytes) throw Error("an ID has 1 to {} bytes", max_id_bytes);
    if (printable(id) != id || trim(id) != id) {
        throw Error("the ID {} has a control character, broken UTF-8, or a space at one end", quote(id));
    }
}

template <class T>
Ref<T> Registry::share(std::string_view id) const {
    if (Ref<T> found = find<T>(id)) return found;
    throw Error(Fault::not_found, "there is no {0} {1}; see `iopsctl {0} list`, or add it with `iopsctl {0} add`",
                Kind<T>::name, quote(id));
}
template Ref<User> Registry::share(std::string_view) const;
template Ref<Group> Registry::share(std::string_view) const;
template Ref<Bearer> Registry::share(std::string_view) const;
template Ref<Account> Registry::share(std::string_view) const;

void Registry::reconfigure(Ref<Config> config) {
    config_ = std::move(config);
    stale_.runtime_config = true;
    // Their subchannels and their Maps follow from the configuration.
    for (const auto& [id, bearer] : all<Bearer>()) relink(bearer.get(), bearer.get());
}

void Registry::put(User user) {
    check_id(user.id);
    remove_repeats(user.addresses, max_user_addresses, "addresses for a user");
    for (std::string& group : user.groups) group = get<Group>(group).id;
    remove_repeats(user.groups, max_user_groups, "groups for a user");
    remove_repeats(user.listening, max_bearers, "bearers");
    check_addresses(user);
    for (const std::string& bearer : user.listening) std::ignore = get<Bearer>(bearer);
    user.deadline = 0;
    if (shares_a_prefix(user)) user.row = next_row_++;
    replace(std::move(user));
    const Change<User> change = std::get<Change<User>>(journal_.back());
    check_capacity(*change.after);
    if (change.before) forget_unused_groups(*change.before);
}

bool Registry::shares_a_prefix(const User& user) const {
    return std::ranges::any_of(user.addresses, [&](const Ip& address) {
        return !address.is_v4() && config_->pools.ipv6_owner == Ipv6Owner::prefix &&
               std::ranges::any_of(users_at(address), [&](const User* other) { return !same_id(other->id, user.id); });
    });
}

void Registry::put_keeping_bearers(User user) {
    if (const Ref<User> known = all<Bearer>().empty() ? nullptr : find<User>(user.id)) {
        user.listening = known->listening;
        user.overlap_until = known->overlap_until;
    }
    put(std::move(user));
}

void Registry::check_addresses(const User& user) const {
    if (user.addresses.empty()) throw Error("a user needs an address; add --address IP");
    for (const Ip& address : user.addresses) {
        if (any_contains(config_->pools.ue, address)) continue;
        throw Error("{} is in no UE pool ({}); use another address, or extend sgi.ue_pools", address.text(),
                    text_of(config_->pools.ue));
    }
}

/// Called with the user already in, so that one who only moves or is replaced is not counted twice.
void Registry::check_capacity(const User& user) const {
    if (all<User>().size() > config_->max_users ||
        std::max(address_counts_[0], address_counts_[1]) > config_->max_users) {
        throw Error(Fault::limit, "the table is full: it holds {} users; remove one, or raise dataplane.max_users",
                    config_->max_users);
    }
    for (const Ip& address : user.addresses) {
        if (users_at(address).size() > max_address_identities) {
            throw Error(Fault::limit, "{} already has its {} identities", address.text(), max_address_identities);
        }
    }
    for (const std::string& group : user.groups) {
        if (rosters_.at(group).members > max_group_members) {
            throw Error(Fault::limit, "the group {} is full: it holds {} members", quote(group), max_group_members);
        }
    }
}

void Registry::put(Group group) {
    check_id(group.id);
    remove_repeats(group.addresses, 2, "addresses for a group");
    if (const Ref<Group> before = find<Group>(group.id)) {
        group.id = before->id;
        std::copy_if(before->bearers.begin(), before->bearers.end(), std::back_inserter(group.bearers),
                     [&](const std::string& bearer) { return get<Bearer>(bearer).dynamic_for == group.id; });
    }
    remove_repeats(group.bearers, table::max_group_bearers, "bearers for a group");
    if (group.addresses.empty()) throw Error("a group needs an address; add --address IP");
    if (group.addresses.size() == 2 && group.addresses[0].family() == group.addresses[1].family()) {
        throw Error("a group has at most one IPv4 and one IPv6 address");
    }
    for (const Ip& address : group.addresses) {
        if (!address.is_group()) {
            throw Error("{} is not a multicast address that may leave its link; use one like 239.1.0.1 or ff05::1:1",
                        address.text());
        }
        if (const Group* holder = group_at(address); holder != nullptr && holder->id != group.id) {
            throw Error(Fault::conflict, "{} is already the address of the group {}", address.text(),
                        quote(holder->id));
        }
    }
    const std::vector<std::string> bearers = group.bearers;
    replace(std::move(group));
    for (const std::string& bearer : bearers) check_sharing(get<Bearer>(bearer));
    if (all<Group>().size() > config_->max_groups) {
        throw Error(Fault::limit, "the table is full: it holds {} groups; remove one, or raise dataplane.max_groups",
                    config_->max_groups);
    }
}

void Registry::put(Override setting) {
    Tuning trial = config_->tuning;
    const Setting& known = find_setting(setting.id);
    if (setting.id == "mb2u.rate" && !config_->mb2u) {
        throw Error("there is no [mb2u] port; bearer copies leave by [sgi], so set sgi.rate or a bearer's --rate");
    }
    known.set(trial, setting.value);
    setting.value = known.get(trial);
    replace(std::move(setting));
}

void Registry::remove_user(std::string_view id) {
    if (find<User>(id) || !find<Order>(id)) drop_user(share<User>(id), Departure::by_operator);
    remove_order(id);
}

void Registry::drop_user(const Ref<User>& user, Departure why) {
    apply<User>({user, nullptr, why});
    forget_unused_groups(*user);
}

void Registry::end_discovery(const Ref<User>& user, Departure why, const std::vector<Ip>& lost) {
    if (!user->added) return drop_user(user, why);
    User as_added = *user->added;
    as_added.id = user->id;
    as_added.row = user->row;
    as_added.deadline = 0;
    const auto is_others = [&](const User* holder) {
        return holder->discovery && holder->discovery->account != user->discovery->account;
    };
    std::erase_if(as_added.addresses, [&](const Ip& address) {
        return std::ranges::any_of(lost, [&](const Ip& each) { return key_of(each) == key_of(address); }) ||
               std::ranges::any_of(users_at(address), is_others);
    });
    std::erase_if(as_added.groups, [&](const std::string& group) { return !find_exactly<Group>(group); });
    std::erase_if(as_added.listening, [&](const std::string& bearer) { return !find<Bearer>(bearer); });
    if (as_added.addresses.empty()) return drop_user(user, why);
    as_added.priority = Priority::normal;  // unless the operator's word still stands
    obey(as_added);
    apply<User>({user, stamped(std::move(as_added)), why});
    forget_unused_groups(*user);
}

void Registry::take_addresses(std::string_view id, const std::vector<Ip>& addresses, Departure why) {
    const Ref<User> before = share<User>(id);
    User user = *before;
    user.contest = nullptr;
    const size_t taken = std::erase_if(user.addresses, [&](const Ip& own) {
        return std::ranges::any_of(addresses, [&](const Ip& each) { return key_of(each) == key_of(own); });
    });
    if (user.addresses.empty())
        return end_discovery(before, why, why == Departure::evicted ? addresses : std::vector<Ip>{});
    if (taken != 0) apply<User>({before, stamped(std::move(user)), why});
}

void Registry::contest(std::string_view id, const Ip& address, Nanos until) {
    User user = get<User>(id);
    Contest contest = user.contest ? *user.contest : Contest{{}, until};
    if (has(contest.addresses, key_of(address))) return;
    contest.addresses.push_back(key_of(address));
    user.contest = std::make_shared<const Contest>(std::move(contest));
    replace(std::move(user), true);
}

void Registry::end_contest(const User& user) {
    User uncontested = user;
    const std::shared_ptr<const Contest> contest = std::exchange(uncontested.contest, nullptr);
    const std::string id = user.id;
    const bool loses = user.priority == Priority::normal;
    replace(std::move(uncontested), true);
    if (loses) take_addresses(id, contest->addresses, Departure::evicted);
}

void Registry::forget_unused_groups(const User& left) {
    for (const std::string& id : left.groups) {
        const Ref<Group> group = find<Group>(id);
        if (group->learned && roster(*group).members == 0) apply<Group>({group, nullptr});
    }
}

void Registry::renew(std::string_view id, uint32_t renewal) {
    User user = get<User>(id);
    user.renewal = renewal;
    user.contest = nullptr;
    user.deadline = 0;
    replace(std::move(user), true);
}

void Registry::put(Account account) {
    check_id(account.id);
    remove_repeats(account.groups, max_user_groups, "groups for an account");
    std::for_each(account.groups.begin(), account.groups.end(), check_id);
    if (account.service_ids.empty() || account.service_ids.size() > max_service_ids) {
        throw Error("an account has 1 to {} service IDs; add --service-id ID", max_service_ids);
    }
    for (const auto& [id, service] : account.service_ids) {
        check_id(id);
        if (const Account* owner = account_of(id); owner != nullptr && owner->id != account.id) {
            throw Error(Fault::conflict, "{} already belongs to the account {}", quote(id), quote(owner->id));
        }
    }
    if (const Ref<Account> before = find<Account>(account.id)) conform_users(*before, &account);
    replace(std::move(account));
    if (all<Account>().size() > config_->max_users) {
        throw Error(Fault::limit, "the limit is {} accounts; raise dataplane.max_users", config_->max_users);
    }
}

void Registry::remove_account(std::string_view id) {
    const Ref<Account> account = share<Account>(id);
    conform_users(*account, nullptr);
    apply<Account>({account, nullptr});
}

void Registry::conform_users(const Account& before, const Account* after) {
    for (const auto& [id, service] : before.service_ids) {
        const Ref<User> known = find<User>(id);
        if (!known || !known->discovery) continue;
        if (after == nullptr || !after->allow_service || !after->service_of(id) ||
            !go_together(*after->service_of(id), known->service()) ||
            (known->discovery->is_softphone && !after->is_softphone)) {
            end_discovery(known, Departure::by_operator);
            continue;
        }
        User user = *known;
        Discovery discovery = *known->discovery;
        discovery.available = discovery.available && after->allow_sharing;
        user.discovery = std::make_shared<const Discovery>(std::move(discovery));
        if (!after->allow_priority) user.priority = Priority::normal;
        std::erase_if(user.groups, [&](const std::string& group) {
            return !after->may_join(group) && !(known->added && has(known->added->groups, group));
        });
        obey(user);
        replace(std::move(user));
        forget_unused_groups(*known);
    }
}

void Registry::remove_group(std::string_view id) {
    const Ref<Group> group = share<Group>(id);
    for (const User* member : members(*group)) {
        User without = *member;
        std::erase(without.groups, group->id);
        replace(std::move(without));
    }
    std::vector<Order> changed;
    for (const auto& [user, order] : all<Order>()) {
        if (has(order->joined, group->id) || has(order->left, group->id)) changed.push_back(*order);
    }
    for (Order& order : changed) {
        std::erase(order.joined, group->id);
        std::erase(order.left, group->id);
        order.is_void() ? remove_order(order.id) : replace(std::move(order));
    }
    apply<Group>({group, nullptr});
}

void Registry::remove_override(std::string_view key) {
    if (Ref<Override> setting = find<Override>(key)) return apply<Override>({std::move(setting), nullptr});
    find_setting(key);
}

Overrides Registry::overrides() const {
    Overrides values;
    for (const auto& [key, setting] : all<Override>()) values[setting->id] = setting->value;
    return values;
}

void Registry::set_priority(std::string_view id, Priority priority) {
    User user = get<User>(id);
    if (std::exchange(user.priority, priority) != priority) replace(std::move(user));
}

void Registry::expire(size_t most) {
    if (is_due(user_overlaps_) || is_due(bearer_overlaps_)) return end_overlaps(most);
    for (; most > 0 && is_due(contests_); most--) end_contest(*contests_.begin()->second);
    for (; most > 0 && is_due(deadlines_); most--)
        end_discovery(find<User>(deadlines_.begin()->second->id), Departure::expired);
}

}  // namespace iops

// The registry's commands for what an operator decides about a user.
#include "common/error.hpp"
#include "control/registry/registry.hpp"

namespace iops {

Order Registry::order_for(const std::string& id) const {
    if (const Ref<Order> order = find<Order>(id)) return *order;
    Order order;
    order.id = id;
    return order;
}

void Registry::remove_order(std::string_view id) {
    if (Ref<Order> order = find<Order>(id)) apply<Order>({std::move(order), nullptr});
}

void Registry::obey(User& user) const {
    const Ref<Order> order = all<Order>().empty() ? nullptr : find<Order>(user.id);
    if (!order) return;
    user.priority = std::max(user.priority, order->priority);
    std::erase_if(user.groups, [&](const std::string& group) { return has(order->left, group); });
    for (const std::string& id : order->joined) {
        const Ref<Group> group = find_exactly<Group>(id);  // a learned one goes with its last member
        if (!group || has(user.groups, id) || user.groups.size() == max_user_groups) continue;
        // A full group must not keep the user from being discovered.
        const Ref<User> known = find<User>(user.id);
        if (roster(*group).members < max_group_members || (known && has(known->groups, id))) user.groups.push_back(id);
    }
}

void Registry::put(Order order) {
    check_id(order.id);
    const std::string id = order.id;
    if (order.joined.size() > max_user_groups || order.left.size() > max_user_groups)
        throw Error(Fault::limit, "the limit is {} groups for a user", max_user_groups);
    const Order before = order_for(id);
    if (order.priority != before.priority || order.joined != before.joined || order.left != before.left)
        order.is_void() ? remove_order(id) : replace(std::move(order));
    if (all<Order>().size() > config_->max_users) {
        throw Error(Fault::limit, "the limit is overrides for {} users; see `iopsctl user overrides`",
                    config_->max_users);
    }
    const Ref<User> known = find<User>(id);
    if (!known) return;
    User user = *known;
    obey(user);
    if (user.priority == known->priority && user.groups == known->groups) return;
    replace(std::move(user));
    forget_unused_groups(*known);
}

void Registry::order_priority(const std::string& id, Priority priority) {
    Order order = order_for(id);
    order.priority = priority;
    if (find<User>(id)) set_priority(id, priority);
    put(std::move(order));
}

void Registry::order_membership(const std::string& id, std::string_view group_id, bool is_member) {
    const Ref<Group> group = share<Group>(group_id);
    Order order = order_for(id);
    std::erase(is_member ? order.left : order.joined, group->id);
    std::vector<std::string>& list = is_member ? order.joined : order.left;
    if (!has(list, group->id)) list.push_back(group->id);
    put(std::move(order));
    const Ref<User> user = find<User>(id);
    if (is_member && user && !has(user->groups, group->id)) {
        throw Error(Fault::limit, "the limit is {} members for a group, and {} groups for a user", max_group_members,
                    max_user_groups);
    }
}

void Registry::order_user(User user, bool keeps_bearers) {
    Order order;
    order.id = user.id;
    if (!user.discovery) order.priority = user.priority;
    keeps_bearers ? put_keeping_bearers(std::move(user)) : put(std::move(user));
    order.is_void() ? remove_order(order.id) : put(std::move(order));
}

}  // namespace iops

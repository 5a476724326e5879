#include "dataplane/ports/memberships.hpp"

#include <algorithm>

#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/linux/socket_address.hpp"

namespace iops {

bool Memberships::keep(int interface, const std::set<Ip>& groups) {
    if (std::exchange(interface_, interface) != interface) {
        sockets_ = {};
        joined_.clear();
    }
    failure_.clear();
    // Each takes the kernel a search of all the others, and the main thread has more to do.
    const Nanos deadline = monotonic_now() + 20 * millisecond;
    std::erase_if(joined_, [&](const auto& membership) {
        const auto& [group, socket] = membership;
        if (groups.contains(group) || monotonic_now() > deadline) return false;
        change_membership(socket, MCAST_LEAVE_GROUP, interface, group);
        std::vector<int>& with_room = sockets_[index(group.family())].with_room;
        if (std::ranges::count(with_room, socket) == 0) with_room.push_back(socket);
        return true;
    });
    bool joined_any = false;
    for (const Ip& group : groups) {
        if (interface == 0 || joined_.contains(group)) continue;
        if (joined_any && monotonic_now() > deadline) return false;
        joined_any = true;
        if (join(group)) continue;
        failure_ = fmt::format("cannot join {}: {}", group.text(), errno_text());
        return false;
    }
    return interface == 0 || joined_.size() == groups.size();
}

bool Memberships::join(const Ip& group) {
    auto& [all, with_room] = sockets_[index(group.family())];
    for (; !with_room.empty(); with_room.pop_back()) {
        if (change_membership(with_room.back(), MCAST_JOIN_GROUP, interface_, group))
            return joined_.emplace(group, with_room.back()).second;
        if (errno != ENOBUFS && errno != ENOMEM) return false;
    }
    Fd fresh(socket(group.is_v4() ? AF_INET : AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    if (!fresh || !change_membership(fresh.get(), MCAST_JOIN_GROUP, interface_, group)) return false;
    with_room.push_back(fresh.get());
    all.push_back(std::move(fresh));
    return joined_.emplace(group, with_room.back()).second;
}

}  // namespace iops

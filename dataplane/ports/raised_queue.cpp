#include "dataplane/ports/raised_queue.hpp"

#include <set>

namespace iops {

Protection RaisedQueue::steer(const Raised& raised) {
    std::set<Rule> wanted;
    for (const auto& [address, priority] : raised) {
        if (address.address.is_multicast()) {
            wanted.insert({priority, Side::group, address});
        } else {
            wanted.insert({{priority, Side::sender, address}, {priority, Side::receiver, address}});
        }
    }
    std::erase_if(installed_, [&](const auto& each) { return !wanted.contains(each.first); });

    std::string why;
    std::set<std::pair<bool, Family>> refused_kinds;  // some NICs take only one side, or only IPv4
    for (const Rule& rule : wanted) {
        const std::pair kind(rule.side == Side::sender, rule.address.address.family());
        if (installed_.contains(rule) || refused_kinds.contains(kind) || add(rule, why)) continue;
        // A lesser rule gives way. If that does not help, it is put back when its own turn comes.
        const bool made_room = !installed_.empty() && rule < installed_.rbegin()->first;
        if (made_room) installed_.erase(std::prev(installed_.end()));
        if (!made_room || !add(rule, why)) refused_kinds.insert(kind);
    }
    const size_t refused = wanted.size() - installed_.size();
    return {Protection::Kind::own_queue, installed_.size(), refused, refused != 0 ? why : ""};
}

bool RaisedQueue::add(const Rule& rule, std::string& why) {
    if (installed_.size() == most_rules) return why = "the limit is " + std::to_string(most_rules) + " rules", false;
    auto outcome = install_(rule.side, rule.address);
    if (const auto* refusal = std::get_if<std::string>(&outcome)) return why = *refusal, false;
    installed_.emplace(rule, std::move(std::get<Installed>(outcome)));
    return true;
}

}  // namespace iops

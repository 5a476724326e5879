// The forwarder's own view of whether a call would be heard.
#include "dataplane/daemon/forwarder.hpp"

namespace iops {
namespace {

constexpr Nanos stuck_after = 2 * second;
constexpr const char* restart = "systemctl restart iops-dataplane";

bool has_users(table::Reader& reader, Family family) {
    reader.enter();
    const bool is_empty = family == Family::v4 ? reader.users<Ip4>().is_empty() : reader.users<Ip6>().is_empty();
    reader.leave();
    return !is_empty;
}

void check_link(const Link& link, const PortState& state, const std::string& open_failure, Findings& found) {
    const bool is_sgi = link.id() == PortId::sgi;
    const std::string& interface = link.config().kernel_name();
    if (link.port() == nullptr) {
        found.push_back({is_sgi, "interface",
                         fmt::format("the {} port is closed: {}", name(link.id()),
                                     open_failure.empty() ? "it is being opened again" : open_failure),
                         "ip -brief link"});
    } else if (!link.is_up()) {
        found.push_back(
            {is_sgi && !link.port()->waits_for_peer(), "interface", fmt::format("the {} link is down", name(link.id())),
             interface.empty() ? "iopsctl status" : "ip link set dev " + interface + " up && ethtool " + interface});
    } else if (is_sgi && state.largest < IpHeader<Ip6>::least_mtu) {
        found.problem(
            "mtu",
            fmt::format("the MTU of {} is under {}, so longer packets are lost", interface, IpHeader<Ip6>::least_mtu),
            fmt::format("ip link set dev {} mtu {}", interface, default_mtu));
    }
}

void check_driver(const Link& link, Findings& found) {
    if (link.port() == nullptr) return;
    const std::string& interface = link.config().interface;
    if (XdpPort* xdp = link.xdp(); xdp != nullptr && !xdp->program().why_generic().empty()) {
        found.warning("xdp",
                      fmt::format("the driver of {} refuses XDP ({}), so it runs in the slower generic mode", interface,
                                  xdp->program().why_generic()),
                      "ethtool -i " + interface + "  # and check its MTU");
    }
    if (const Protection& protection = link.port()->protection(); protection.refused != 0) {
        found.warning("protection",
                      fmt::format("{} of the {} rules that protect users in priority state from a flood are not in "
                                  "force: {}",
                                  protection.refused, protection.refused + protection.rules, protection.why),
                      "iopsctl top  # shows who is in priority state");
    }
    if (!link.takes_all_groups()) {
        found.warning("groups", "the virtual function has no room for every group's MAC, so it has to be trusted",
                      "ip link set dev PHYSICAL-FUNCTION vf NUMBER trust on");
    }
}

}  // namespace

bool Forwarder::workers_progress() const {
    const Nanos now = monotonic_now();
    for (size_t i = 0; i < workers_.size(); i++) {
        if (workers_[i]->counters().turns.get() == heartbeats_[i].turns && now - heartbeats_[i].seen > stuck_after)
            return false;
    }
    return true;
}

/// A family's gateway is needed if it has users, or if the other family has none either.
void Forwarder::check_gateways(Findings& found) const {
    const Link& sgi = *links_.front();
    const std::string fix = "editor " + config_.path + "  # check sgi.gateways, the cable and the VLAN";
    const auto works = [&](Family family) {
        return snapshot().sgi().gateway[index(family)] && sgi.gateway_obstacle(family).empty();
    };
    for (const Family family : families) {
        const std::string& obstacle = sgi.gateway_obstacle(family);
        if (obstacle.empty()) continue;
        const bool is_needed = std::ranges::none_of(families, works) || has_users(reader(), family);
        const char* trouble =
            snapshot().sgi().gateway[index(family)] ? "the gateway is silent" : "the gateway's MAC is not known";
        if (is_needed || !sgi.config().gateways.empty())
            found.push_back({is_needed, "gateway", fmt::format("{} for {}: {}", trouble, name(family), obstacle), fix});
    }
    for (const auto& [address, hop] : sgi.next_hops().hops()) {
        if (!hop.mac && !hop.silent && (std::ranges::none_of(families, works) || is_starting()))
            found.problem("gateway", "still resolving the next hop " + address.text(), fix);
    }
}

Findings Forwarder::own_findings() const {
    Findings found;
    if (!table_problem_.empty())
        found.push_back({!segment_, "table", table_problem_, "systemctl restart iops-control"});
    if (const std::string cause = last_failure(config_.run_dir, "iops-dataplane"); !cause.empty() && !is_starting())
        found.warning("daemons", "the data plane's successor cannot start, so it forwards on: " + cause,
                      "journalctl -e -u iops-dataplane");
    note_refusal(refusal_, "iops-dataplane", found);
    if (!workers_progress()) found.problem("daemons", "a worker is stuck; restart iops-dataplane", restart);
    if (!refresh_failure_.empty())
        found.warning("daemons", refresh_failure_ + "; the data plane keeps to what it last knew", restart);
    for (const auto& link : links_) {
        check_link(*link, snapshot().port(link->id()), open_failures_[index(link->id())], found);
        check_driver(*link, found);
        if (sending_[index(link->id())].stuck) {
            found.push_back({link->id() == PortId::sgi, "interface",
                             fmt::format("the {} port is up, but takes no frames", name(link->id())), restart});
        }
    }
    if (links_.front()->is_up()) check_gateways(found);
    if (!memberships_.failure().empty()) {
        found.warning("groups", memberships_.failure() + "; a switch that snoops IGMP or MLD will hold that group back",
                      "sysctl -w net.ipv4.igmp_max_memberships=200  # for each socket");
    }
    return found;
}

Findings Forwarder::findings() const {
    Findings found = own_findings();
    found.add(steering_findings_);
    for (const auto& [bearer, obstacle] : bearer_obstacles_) {
        found.warning("bearer", fmt::format("the bearer {} is unreachable: {}", bearer, obstacle),
                      "iopsctl bearer list");
    }
    return found;
}

bool Forwarder::is_blocked(const Ip& source, const Ip& destination) const {
    if (!own_findings().problems().empty()) return true;
    const auto is_served = [&](const Ip& address) {
        return address.is_multicast() ||
               (attachment_ && any_contains(attachment_->served(), config_.pools.to_ue(address).value_or(address)));
    };
    return !steering_findings_.problems().empty() && !(is_served(source) && is_served(destination));
}

}  // namespace iops

// The doctor's checks of the core's TUNs, the ports' interfaces, routes and gateways.
#include <thread>

#include "common/linux/buffer_plan.hpp"
#include "common/linux/socket_address.hpp"
#include "common/linux/steering/core_link.hpp"
#include "common/linux/steering/plan.hpp"
#include "tools/iopsctl/doctor.hpp"

namespace iops::ctl {

bool Doctor::check_remote_attachments() {
    bool any = false;
    for (const KernelLink& link : kernel_.links()) {
        const auto is_ours = [](const steering::Filter& each) { return each.label.has_value(); };
        if (!link.is_ethernet || steering::owner_of_core_end(link) ||
            std::ranges::none_of(steering::filters_on(kernel_, link.index), is_ours))
            continue;
        any = true;
        const Findings found = steering::inspect(kernel_, link, std::nullopt);
        add(found);
        if (found.problems().empty()) good("filter", "the core's calls go to the forwarder by " + link.name);
    }
    return any;
}

void Doctor::check_core() {
    std::vector<std::string> tuns = config_.attach;
    const std::optional<KernelLink> port = kernel_.link(config_.sgi.interface);
    const std::optional<KernelLink> core_end = port ? steering::core_end_beside(kernel_, *port) : std::nullopt;
    const std::vector<Prefix> pools = config_.pools.all();
    Findings found;
    if (core_end && tuns.empty()) {
        found = steering::inspect(kernel_, *core_end, pools);
        for (const steering::Filter& filter : steering::filters_on(kernel_, core_end->index))
            tuns.push_back(kernel_.link(static_cast<int>(filter.handle)).value_or(KernelLink{}).name);
        std::erase(tuns, "");
    }
    for (const std::string& name : tuns) {
        const std::optional<KernelLink> tun = steering::find_tun(kernel_, name, found);
        if (!tun) continue;
        const steering::Plan plan(kernel_, *tun, core_end.value_or(*tun), pools);
        plan.check_pools(pools, found);
        if (!plan.handsets.empty()) good("core", fmt::format("{} serves {}", name, text_of(plan.handsets)));
        if (config_.pools.ipv6_owner == Ipv6Owner::address &&
            std::ranges::any_of(plan.subnets, [](const Prefix& each) { return !each.address.is_v4(); })) {
            advice("ipv6",
                   name +
                       " has IPv6, but without sgi.ipv6_prefix_length = 64 a handset is known at one address of its "
                       "/64 only",
                   edit("sgi.ipv6_prefix_length = 64"));
        }
    }
    add(found);
    if (!tuns.empty() && dataplane_runs() && status_["dataplane"].value("rate", uint64_t{0}) == 0) {
        advice("rate", "sgi.rate is off, so a flood fills the core's queues, where an emergency has no priority",
               "iopsctl set sgi.rate 50mbit  # a little under what the radio carries");
    }
}

/// The data plane needs no route. The kernel does, to answer handsets.
void Doctor::check_routes(const KernelLink& link) {
    const std::vector<KernelRoute> routes = kernel_.routes();
    for (const Prefix& pool : config_.pools.ue) {
        const auto gateway = std::ranges::find(config_.sgi.gateways, pool.address.family(), &Ip::family);
        // A default route by another interface does not count, but one for the pool is the operator's choice.
        const auto serves = [&](const KernelRoute& each) {
            return each.to.overlaps(pool) && (each.interface == link.index || each.to.length != 0);
        };
        if (gateway == config_.sgi.gateways.end() || std::ranges::any_of(routes, serves)) continue;
        add(config_.sip.is_on() ? "problem" : "advice", "route",
            fmt::format("{} is not routed by {}, so this host cannot answer SIP or ping from there", pool.text(),
                        link.name),
            fmt::format("ip route add {} via {} dev {}", pool.text(), gateway->text(), link.name));
    }
}

void Doctor::check_kernel_side(const PortConfig& port, PortId id) {
    const std::optional<KernelLink> link = kernel_.link(port.kernel_name());
    if (!link && (port.interface.empty() || (id == PortId::sgi && !config_.attach.empty())))
        return;  // the data plane makes it
    if (!link)
        return problem("interface", "there is no interface " + port.interface,
                       "ip -brief link  # or, on the core's host, set sgi.attach");
    const std::string& name = link->name;
    if (!link->is_ethernet)
        return problem("interface", name + " is a TUN, not Ethernet", edit("attach = [\"" + name + "\"] in its place"));
    if (!link->up) return problem("interface", name + " is down", "ip link set dev " + name + " up");
    if (!link->carrier)
        return problem("interface", name + " has no carrier; check the cable and the far end", "ethtool " + name);
    good("interface", name + " is up");
    if (!port.interface.empty()) check_xdp_limits(*link);
    if (link->kind == "veth") check_veth_offload(*link);
    const int tagged = port.vlan != 0 && !port.interface.empty() ? kernel_.vlan_on(link->index, port.vlan) : 0;
    const KernelLink addressed = tagged != 0 ? kernel_.link(tagged).value_or(*link) : *link;
    if (steering::core_end_beside(kernel_, *link)) return;  // this host's kernel is the gateway
    if (id == PortId::sgi) {
        check_rp_filter(addressed);
        check_routes(addressed);
        if (addressed.mtu < default_mtu) {
            advice("mtu",
                   fmt::format("{} has an MTU of {}, and a core's TUN usually one of {}: longer packets are split or "
                               "draw an ICMP error",
                               addressed.name, addressed.mtu, default_mtu),
                   fmt::format("ip link set dev {} mtu {}  # at both ends", addressed.name, default_mtu));
        }
    }
    if (!port.gateway_mac) check_gateways(port, addressed, id);
}

void Doctor::check_xdp_limits(const KernelLink& link) {
    // Above these, Linux 6.1's drivers refuse an XDP program: a frame has to fit one of their buffers.
    static const std::map<std::string, unsigned> limits{{"i40e", 3046}, {"ice", 3046},   {"igb", 3046},
                                                        {"igc", 1500},  {"ixgbe", 3046}, {"ixgbevf", 3046}};
    const auto of_driver = limits.find(driver_of(link.name));
    if (of_driver != limits.end() && link.mtu > of_driver->second) {
        advice("mtu",
               fmt::format("{} runs XDP itself only up to an MTU of {}, and {} has {}", of_driver->first,
                           of_driver->second, link.name, link.mtu),
               fmt::format("ip link set dev {} mtu {}", link.name, of_driver->second));
    } else if (link.mtu > max_xdp_mtu) {
        advice("mtu",
               fmt::format("AF_XDP loses frames over {} bytes, and {} allows {}", max_xdp_mtu, link.name, link.mtu),
               fmt::format("ip link set dev {} mtu {}", link.name, max_xdp_mtu));
    }
    const size_t workers = std::max<size_t>(config_.cores.size(), 1);
    const unsigned queues = receive_queues_of(link.name);
    if (queues != workers && link.kind.empty()) {
        advice("queues", fmt::format("{} has {} queues for {} workers", link.name, queues, workers),
               fmt::format("ethtool -L {} combined {}", link.name, workers));
    }
    if (queues > 1 && hashes_udp_ports(link.name)) {
        advice("queues", link.name + " spreads UDP by port, so fragments can overtake other packets",
               fmt::format("ethtool -N {0} rx-flow-hash udp4 sd && ethtool -N {0} rx-flow-hash udp6 sd", link.name));
    }
}

/// It is the far end's offload that matters. If that is in another namespace, `ip netns` may know it.
void Doctor::check_veth_offload(const KernelLink& link) {
    const std::optional<VethPeer> peer = kernel_.veth_peer(link);
    constexpr std::string_view effect = "leaves UDP checksums unfinished, so ping works and calls do not";
    if (!peer) {
        advice("offload",
               fmt::format("the far end of {} is out of sight; with checksum offload on, it {}", link.name, effect),
               "ethtool -K FAR-END tx off  # in its namespace");
    } else if (peer->offloads_checksums) {
        problem("offload", fmt::format("checksum offload on {}, the far end of {}, {}", peer->name, link.name, effect),
                (peer->name_space.empty() ? "" : "ip netns exec " + shell_word(peer->name_space) + " ") +
                    "ethtool -K " + peer->name + " tx off");
    } else {
        good("offload", "the far end of " + link.name + " finishes its checksums");
    }
}

void Doctor::check_rp_filter(const KernelLink& link) {
    const auto mode_of = [](const std::string& name) { return net_sysctl("ipv4/conf/" + name + "/rp_filter"); };
    const int mode = std::max(mode_of("all"), mode_of(link.name));
    const bool routed = std::all_of(config_.pools.ue.begin(), config_.pools.ue.end(), [&](const Prefix& pool) {
        return !pool.address.is_v4() || kernel_.gateway_to(link.index, pool.address);
    });
    if (mode != 1 || routed) return good("rp_filter", "it does not stand in the way on " + link.name);
    advice("rp_filter",
           "it is strict on " + link.name +
               " and the pools are not routed there, so handsets cannot reach this host's own services",
           "sysctl -w net/ipv4/conf/" + link.name + "/rp_filter=2");
}

void Doctor::check_gateways(const PortConfig& port, const KernelLink& link, PortId id) {
    std::vector<Ip> gateways = port.gateways;
    if (gateways.empty() && id == PortId::sgi && link.peer == 0) {
        const std::optional<Ip> routed = kernel_.gateway_to(link.index, config_.pools.ue.front().address);
        if (!routed)
            return problem("gateway", "none is configured, and the kernel has no route to the pools",
                           edit("sgi.gateways = [\"...\"]"));
        gateways = {*routed};
    }
    for (const Ip& gateway : gateways) {
        if (!any_contains(kernel_.addresses(link.index), gateway) && !Prefix::parse("fe80::/10").contains(gateway)) {
            problem("gateway", fmt::format("{} has no address on the subnet of {}", link.name, gateway.text()),
                    fmt::format("ip address add ADDRESS/LENGTH dev {}", link.name));
        } else if (const std::optional<Mac> mac = resolve(link, gateway)) {
            good("gateway", fmt::format("{} answers from {}", gateway.text(), mac->text()));
        } else {
            problem("gateway",
                    fmt::format("{} does not answer on {}; check its address, the cable and the VLAN", gateway.text(),
                                link.name),
                    fmt::format("ping -c 3 -I {} {}", link.name, gateway.text()));
        }
    }
}

/// One empty datagram to the discard port makes the kernel ask, and needs no privilege.
std::optional<Mac> Doctor::resolve(const KernelLink& link, const Ip& gateway) const {
    const SocketAddress discard({gateway, 9});
    const Fd probe(socket(discard.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0));
    setsockopt(probe.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &link.index, sizeof link.index);
    for (int tries = 0; tries < 30; tries++) {
        if (const std::optional<Mac> mac = kernel_.neighbours(link.index)[gateway].mac) return mac;
        if (tries == 0) sendto(probe.get(), "", 0, MSG_DONTWAIT | MSG_DONTROUTE, discard.get(), discard.size());
        std::this_thread::sleep_for(std::chrono::milliseconds(50));
    }
    return std::nullopt;
}

}  // namespace iops::ctl

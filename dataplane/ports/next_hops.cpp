#include "dataplane/ports/next_hops.hpp"

#include "common/error.hpp"
#include "common/linux/steering/core_link.hpp"
#include "common/log.hpp"

namespace iops {

void NextHops::read(int interface) {
    interface_ = interface;
    const std::optional<KernelLink> link = kernel_.link(interface);
    core_end_ = link ? steering::core_end_beside(kernel_, *link) : std::nullopt;
    addresses_ = interface != 0 ? kernel_.addresses(interface) : config_.addresses;
    neighbours_.clear();
    wanted_.clear();
}

NextHops::Way NextHops::via_gateway(const Ip& destination) {
    if (config_.gateway_mac || interface_ == 0) return {config_.gateway_mac};
    for (const Ip& gateway : config_.gateways) {
        if (gateway.family() == destination.family()) return resolve(interface_, gateway);
    }
    if (!config_.gateways.empty()) return resolve(interface_, config_.gateways.front());  // it serves both families
    if (core_end_) return {core_end_->mac};
    if (const std::optional<Ip> routed = kernel_.gateway_to(interface_, destination))
        return resolve(interface_, *routed);
    // A veth whose other end is on this host can lead nowhere else.
    const std::optional<KernelLink> own = kernel_.link(interface_);
    const std::optional<KernelLink> peer = own && own->kind == "veth" ? kernel_.link(own->peer) : std::nullopt;
    if (peer) return {peer->mac};
    return {std::nullopt,
            fmt::format("{} has no gateway, and no route to {}", config_.kernel_name(), destination.text())};
}

NextHops::Way NextHops::toward(const Ip& destination) {
    if (destination.is_multicast()) {
        return {Mac::of_multicast(destination),
                core_end_ ? "multicast cannot leave the core's host by [sgi]; add [mb2u]" : ""};
    }
    if (core_end_) return {core_end_->mac, obstacle_beyond_host(destination)};
    if (interface_ == 0 || !any_contains(addresses_, destination)) return via_gateway(destination);
    const Way direct = resolve(interface_, destination);
    return !direct.next_hop && config_.gateway_mac ? Way{config_.gateway_mac} : direct;
}

/// On the core's host, it is the kernel that routes our packets on.
std::string NextHops::obstacle_beyond_host(const Ip& destination) {
    const std::optional<KernelRoute> route = kernel_.route_to(destination);
    const std::optional<KernelLink> link = route ? kernel_.link(route->interface) : std::nullopt;
    if (!route || !link) return "this host has no route to " + destination.text();
    if (!destination.is_v4() && destination.is_loopback())
        return "the kernel takes no packet for ::1 from a link; use another address of this host";
    if (route->is_local) return {};
    if (!destination.is_v4() && net_sysctl("ipv6/conf/all/forwarding") == 0)
        return "this host does not route IPv6; set net.ipv6.conf.all.forwarding";
    if (!link->carrier) return link->name + " has no carrier";
    return link->is_ethernet && link->kind != "dummy"
               ? resolve(link->index, route->gateway.value_or(destination)).obstacle
               : "";
}

NextHops::Way NextHops::resolve(int interface, const Ip& neighbour) {
    if (!neighbours_.contains(interface)) neighbours_[interface] = kernel_.neighbours(interface);
    wanted_.insert(neighbour);
    Hop& hop = hops_[neighbour];
    const std::optional<Mac>& mac = neighbours_[interface][neighbour].mac;
    if (mac && mac != hop.mac) log::info("next hop {} is at {}", neighbour.text(), mac->text());
    if (mac) hop.mac = mac;
    if (hop.answering) hop.last_known = monotonic_now();
    hop.interface = interface;
    hop.answering = mac.has_value();
    hop.silent = !mac && monotonic_now() - hop.last_known > patience;
    return {hop.mac, hop.silent ? fmt::format("the next hop {} does not answer", neighbour.text()) : ""};
}

void NextHops::solicit(Nanos now) {
    std::erase_if(hops_, [&](const auto& hop) { return !wanted_.contains(hop.first); });
    for (auto& [address, hop] : hops_) {
        const Neighbour& known = neighbours_[hop.interface][address];
        if (!known.needs_asking(now - hop.asked)) continue;
        hop.asked = now;
        try {
            kernel_.solicit(hop.interface, address, known.mac);
        } catch (const Error& error) {
            if (!std::exchange(warned_, true)) log::warning("{}", error.what());
        }
    }
}

std::optional<Ip> NextHops::source_for(const Ip& destination) const {
    std::optional<Ip> any;
    for (const Prefix& own : addresses_) {
        if (own.contains(destination)) return own.address;
        if (!any && own.address.family() == destination.family()) any = own.address;
    }
    if (any || !core_end_) return any;
    return kernel_.route_to(destination).value_or(KernelRoute{}).source;
}

}  // namespace iops

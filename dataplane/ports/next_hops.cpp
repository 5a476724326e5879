#include "dataplane/ports/next_hops.hpp"

#include "common/error.hpp"
#include "common/log.hpp"

namespace iops {
namespace {

/// The kernel sees none of our traffic, so left alone it would never notice that a next hop's MAC had changed.
constexpr Nanos probe_interval = 2 * second;
constexpr Nanos retry_interval = 200 * millisecond;

}  // namespace

void NextHops::read(int interface) {
    interface_ = interface;
    addresses_ = interface != 0 ? kernel_.addresses(interface) : config_.addresses;
    neighbours_ = interface != 0 ? kernel_.neighbours(interface) : std::map<Ip, Neighbour>{};
    wanted_.clear();
}

std::optional<Mac> NextHops::via_gateway(const Ip& destination) {
    if (config_.gateway_mac || interface_ == 0) return config_.gateway_mac;
    for (const Ip& gateway : config_.gateways) {
        if (gateway.family() == destination.family()) return resolve(gateway);
    }
    if (!config_.gateways.empty()) return resolve(config_.gateways.front());  // one router serves both families
    const std::optional<Ip> routed = kernel_.gateway_to(interface_, destination);
    if (routed) return resolve(*routed);
    // On the core's own host, the gateway is the other end of the veth pair that `iopsctl attach` made.
    const std::optional<KernelLink> own = kernel_.link(interface_);
    const std::optional<KernelLink> peer =
        own && own->kind == "veth" && own->peer != 0 ? kernel_.link(own->peer) : std::nullopt;
    return peer ? std::optional(peer->mac) : std::nullopt;
}

std::optional<Mac> NextHops::toward(const Ip& destination) {
    if (destination.is_multicast()) return Mac::of_multicast(destination);
    if (interface_ == 0 || !any_contains(addresses_, destination)) return via_gateway(destination);
    const std::optional<Mac> direct = resolve(destination);
    return direct ? direct : config_.gateway_mac;
}

std::optional<Mac> NextHops::resolve(const Ip& neighbour) {
    wanted_.insert(neighbour);
    Hop& hop = hops_[neighbour];
    const std::optional<Mac>& mac = neighbours_[neighbour].mac;
    if (mac && mac != hop.mac) log::info("next hop {} is at {}", neighbour.text(), mac->text());
    if (mac) hop.mac = mac;
    hop.answering = mac.has_value();
    return hop.mac;
}

void NextHops::solicit(Nanos now) {
    if (interface_ == 0) return;
    std::erase_if(hops_, [&](const auto& hop) { return !wanted_.contains(hop.first); });
    for (auto& [address, hop] : hops_) {
        const Neighbour& known = neighbours_[address];
        if (known.is_static || known.is_being_probed ||
            now - hop.asked < (known.mac ? probe_interval : retry_interval)) {
            continue;
        }
        hop.asked = now;
        try {
            kernel_.solicit(interface_, address, known.mac);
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
    return any;
}

}  // namespace iops

#include "tools/ue/own_addresses.hpp"

#include <poll.h>

#include <algorithm>

#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/linux/socket_address.hpp"

namespace iops::ue {

OwnAddresses::OwnAddresses(const Endpoint& server, const std::vector<Ip>& given)
    : server_(server), interfaces_(given.size()), now_{{}, given} {
    // A modem that has just been started needs a moment to attach.
    for (const Nanos deadline = monotonic_now() + 10 * second; !update();) {
        if (monotonic_now() > deadline) throw system_failure("cannot reach {}", server.text());
        pollfd news{fd(), POLLIN, 0};
        poll(&news, 1, 200);
    }
}

bool OwnAddresses::update() {
    events_.take();
    const std::optional<Ip> signalling = address_towards(server_);
    const bool was_cut_off = std::exchange(is_cut_off_, !signalling);
    if (!signalling) return false;
    const std::vector<KernelAddress> all = kernel_.addresses();
    State next{*signalling, interfaces_.empty() ? std::vector{*signalling} : now_.media};
    for (size_t i = 0; i < interfaces_.size(); i++) next.media[i] = successor(next.media[i], interfaces_[i], all);
    for (const KernelAddress& each : all) {
        if (each.prefix.address == next.media.front()) next.interface = each.interface;
    }
    return std::exchange(now_, next) != next || was_cut_off;
}

/// An address that was given lasts until it goes or is deprecated. Then another on its interface takes over.
Ip OwnAddresses::successor(const Ip& address, std::string& interface, const std::vector<KernelAddress>& all) const {
    const auto own = std::ranges::find(all, address, [](const KernelAddress& each) { return each.prefix.address; });
    if (own != all.end()) interface = kernel_.link(own->interface).value_or(KernelLink{}).name;
    const std::optional<KernelLink> link = kernel_.link(interface);
    if (!link || (own != all.end() && own->preferred)) return address;
    const auto next = std::ranges::find_if(all, [&](const KernelAddress& each) {
        return each.interface == link->index && each.prefix.address.family() == address.family() && each.usable &&
               each.preferred;
    });
    return next != all.end() ? next->prefix.address : address;
}

}  // namespace iops::ue

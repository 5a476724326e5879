#include "common/linux/steering/core_link.hpp"

#include <linux/ip.h>
#include <net/if.h>

#include <algorithm>
#include <charconv>

#include "common/error.hpp"
#include "common/linux/buffer_plan.hpp"

namespace iops::steering {
namespace {

constexpr std::string_view alias_start = "iops-forwarder ";

/// Bearer copies come in by the core's end, from an address that is this host's own, and are routed on from there.
void let_in_bearer_copies(const KernelNet& kernel, const KernelLink& core_end) {
    struct Option {
        const char* name;
        int number;
        int value;
    };
    for (const Option option :
         {Option{"accept_local", IPV4_DEVCONF_ACCEPT_LOCAL, 1},
          Option{"rp_filter", IPV4_DEVCONF_RP_FILTER, 2},  // the higher of this and "all" counts
          Option{"forwarding", IPV4_DEVCONF_FORWARDING, 1}, Option{"route_localnet", IPV4_DEVCONF_ROUTE_LOCALNET, 1}}) {
        if (net_sysctl(fmt::format("ipv4/conf/{}/{}", core_end.name, option.name)) != option.value)
            kernel.set_ipv4_option(core_end.index, option.number, static_cast<uint32_t>(option.value));
    }
    // Even a loose rp_filter refuses them on an interface that has no address. Nothing is ever sent to this one.
    const Prefix address = Prefix::parse("169.254.23.180/32");
    if (!kernel.has_address(core_end.index, address.address)) kernel.add_address(core_end.index, address);
}

}  // namespace

std::optional<Owner> owner_of_core_end(const KernelLink& link) {
    if (link.kind != "veth" || link.peer == 0 || !link.name.ends_with(core_end_suffix)) return std::nullopt;
    Owner owner;
    if (link.alias.starts_with(alias_start))
        std::from_chars(link.alias.data() + alias_start.size(), link.alias.data() + link.alias.size(), owner.pid);
    return owner;
}

std::optional<KernelLink> core_end_beside(const KernelNet& kernel, const KernelLink& interface) {
    std::optional<KernelLink> peer = interface.kind == "veth" ? kernel.link(interface.peer) : std::nullopt;
    return peer && peer->name == core_end_of(interface.name) ? peer : std::nullopt;
}

KernelLink keep_core_link(const KernelNet& kernel, const std::string& interface, unsigned tun_mtu, Owner owner) {
    const std::string core_name = core_end_of(interface);
    if (!interface.empty() && core_name.size() < IFNAMSIZ && !kernel.link(interface))
        kernel.add_veth_pair(interface, core_name);
    const std::optional<KernelLink> own_end = kernel.link(interface);
    const std::optional<KernelLink> core_end = own_end ? core_end_beside(kernel, *own_end) : std::nullopt;
    if (!own_end || !core_end) {
        throw Error(
            "for a forwarder on the core's host, set sgi.interface to a new, short name like \"iops0\"; "
            "for one on the next host, run `iopsctl attach` with --via and --forwarder");
    }
    const Owner present = owner_of_core_end(*core_end).value_or(Owner{});
    if ((present != owner || core_end->alias.empty()) && !present.is_alive())
        kernel.set_alias(core_end->index, fmt::format("{}{}", alias_start, owner.pid));

    // It never shrinks, because another command may have attached a TUN that needs it.
    const unsigned mtu = std::min(std::max({tun_mtu, default_mtu, own_end->mtu}), max_xdp_mtu);
    for (const KernelLink* end : {&*own_end, &*core_end}) {
        // Setting each MAC to itself stops udev from choosing another afterwards.
        if (!end->up || end->mtu != mtu) kernel.bring_up(end->index, end->mac, mtu);
        if (offloads_checksums(end->name)) stop_checksum_offload(end->name);
    }
    let_in_bearer_copies(kernel, *core_end);
    return kernel.link(core_end->index).value_or(*core_end);
}

}  // namespace iops::steering

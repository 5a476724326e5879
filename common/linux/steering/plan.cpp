#include "common/linux/steering/plan.hpp"

#include <algorithm>
#include <set>

#include "common/digest.hpp"
#include "common/linux/steering/core_link.hpp"
#include "common/text.hpp"

namespace iops::steering {
namespace {

bool covers(const Prefix& outer, const Prefix& inner) {
    return outer.length <= inner.length && outer.contains(inner.address);
}

/// Keeps the list sorted, and free of prefixes that another in it covers.
void include(std::vector<Prefix>& list, const Prefix& prefix) {
    if (std::ranges::any_of(list, [&](const Prefix& each) { return covers(each, prefix); })) return;
    std::erase_if(list, [&](const Prefix& each) { return covers(prefix, each); });
    list.insert(std::ranges::partition_point(list, [&](const Prefix& each) { return each.address < prefix.address; }),
                prefix);
}

void check_order(const KernelNet& kernel, const KernelLink& link, Findings& found) {
    for (const Filter& filter : filters_on(kernel, link.index)) {
        if (filter.label || filter.priority > last_priority) continue;
        const std::string text =
            fmt::format("a tc filter of priority {} on {} comes before ours and may take calls; give it one over {}",
                        filter.priority, link.name, last_priority);
        if (std::ranges::count(found, text, &Finding::text) == 0)
            found.problem("filter", text,
                          fmt::format("tc filter del dev {} ingress pref {}", link.name, filter.priority));
    }
}

}  // namespace

Plan::Plan(const KernelNet& kernel, KernelLink core_tun, KernelLink link_to_forwarder, const std::vector<Prefix>& pools)
    : tun(std::move(core_tun)), link(std::move(link_to_forwarder)) {
    if (owner_of_core_end(link)) local_forwarder = kernel.link(link.peer).value_or(KernelLink{}).mac;
    for (const KernelAddress& each : kernel.addresses()) {
        if (any_contains(pools, each.prefix.address)) include(own, Prefix::of(each.prefix.address));
        if (each.interface == tun.index && each.prefix != Prefix::of(each.prefix.address))
            include(subnets, each.prefix.subnet());
    }
    const std::vector<KernelRoute> routes = kernel.routes();
    for (const KernelRoute& route : routes) {
        if (route.interface == tun.index &&
            (route.to != Prefix::of(route.to.address) || !kernel.has_address(tun.index, route.to.address)))
            include(subnets, route.to);
    }
    for (const Prefix& subnet : subnets) {
        for (const Prefix& pool : pools) {
            if (pool.overlaps(subnet)) include(handsets, pool.length > subnet.length ? pool : subnet);
        }
    }
    for (const KernelRoute& route : routes) {
        const auto holds_it = [&](const Prefix& each) { return each != route.to && covers(each, route.to); };
        if (route.interface == tun.index || std::ranges::none_of(subnets, holds_it) || !any_overlaps(pools, route.to))
            continue;
        if (const auto other = kernel.link(route.interface); other && !other->is_ethernet) include(elsewhere, route.to);
    }
    std::erase_if(handsets, [&](const Prefix& part) {
        return std::ranges::any_of(elsewhere, [&](const Prefix& other) { return covers(other, part); });
    });
}

std::string Plan::digest() const {
    return fingerprint(fmt::format("{} {} {} {} {}|{}|{}", tun.index, link.index, std::min(link.mtu, tun.mtu),
                                   local_forwarder.value_or(Mac{}).text(), text_of(handsets), text_of(elsewhere),
                                   text_of(own)));
}

void Plan::check_pools(const std::vector<Prefix>& pools, Findings& found) const {
    for (const Prefix& subnet : subnets) {
        if (any_overlaps(pools, subnet)) continue;
        found.push_back({handsets.empty(), "pools",
                         fmt::format("{} on {} is in no pool ({}), so its handsets cannot call", subnet.text(),
                                     tun.name, text_of(pools)),
                         fmt::format("editor {}  # add \"{}\" to sgi.ue_pools, or give it to attach with --pool",
                                     default_config_path, subnet.text())});
    }
}

void Plan::check_path(const KernelNet& kernel, Findings& found) const {
    if (!tun.up) {
        found.problem("core", "the core's TUN " + tun.name + " is down", "ip link set dev " + tun.name + " up");
    } else if (!tun.carrier) {
        found.problem("core", "the core is not running: no program holds its TUN " + tun.name,
                      "systemctl --failed  # then start the core");
    }
    if (link.mtu < tun.mtu) {
        found.warning(
            "mtu",
            fmt::format("{} has an MTU of {}, and {} one of {}: longer packets are split or draw an ICMP error",
                        link.name, link.mtu, tun.name, tun.mtu),
            fmt::format("ip link set dev {} mtu {}  # and have the core give handsets that MTU", tun.name, link.mtu));
    }
    if (!local_forwarder && !subnets.empty() && subnets.front().address.is_v4() &&
        net_sysctl("ipv4/conf/" + tun.name + "/forwarding") == 0) {
        found.warning("route",
                      "this host does not route what comes from " + tun.name + ", so SIP cannot reach the forwarder",
                      "sysctl -w net.ipv4.ip_forward=1");
    }
    check_order(kernel, tun, found);
    check_order(kernel, link, found);
}

std::optional<KernelLink> find_tun(const KernelNet& kernel, const std::string& name, Findings& found) {
    std::optional<KernelLink> tun = kernel.link(name);
    if (!tun) {
        found.problem("core", "the core's TUN " + name + " does not exist; start the core, or check the name",
                      "ip -brief link");
    } else if (tun->is_ethernet) {
        found.problem("core", name + " is an Ethernet interface, not a TUN; a core with one needs only routes",
                      "ip -brief link");
        tun.reset();
    }
    return tun;
}

Findings inspect(const KernelNet& kernel, const KernelLink& link, const std::optional<std::vector<Prefix>>& pools) {
    Findings found;
    std::set<std::string> seen;
    for (const Filter& filter : filters_on(kernel, link.index)) {
        if (!filter.label) continue;
        const Label& label = *filter.label;
        const std::string name = !label.tun.empty()
                                     ? label.tun
                                     : kernel.link(static_cast<int>(filter.handle))
                                           .value_or(KernelLink{.name = "(removed)", .kind = "", .mac = {}})
                                           .name;
        const std::optional<KernelLink> tun = seen.insert(name).second ? find_tun(kernel, name, found) : std::nullopt;
        if (!tun) continue;
        const Plan plan(kernel, *tun, link, pools.value_or(std::vector<Prefix>{}));
        const std::string again = "iopsctl attach " + name +
                                  (plan.local_forwarder ? "  # or set sgi.attach, which follows the core"
                                                        : " --via " + link.name + " --forwarder ADDRESS --follow");
        const auto is_uplink = [&](const Filter& each) { return each.label == label && each.handle == filter.handle; };
        if (filter.priority != first_priority || std::ranges::none_of(filters_on(kernel, tun->index), is_uplink)) {
            found.problem(
                "filter",
                name + " has lost its filter, so calls do not reach the forwarder; the core may have restarted", again);
        } else if (pools && !label.host_digest.empty() && label.host_digest != plan.digest()) {
            found.problem("filter",
                          name + " was attached before its addresses, its routes, its MTU or its pools changed", again);
        }
        if (pools) plan.check_pools(*pools, found);
        plan.check_path(kernel, found);
    }
    if (seen.empty())
        found.problem("filter", "no TUN is attached to " + link.name, "iopsctl attach TUN  # or set sgi.attach");
    return found;
}

}  // namespace iops::steering

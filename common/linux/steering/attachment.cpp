#include "common/linux/steering/attachment.hpp"

#include <algorithm>
#include <cstring>

#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/linux/bpf_object.hpp"
#include "common/linux/steering/core_link.hpp"
#include "common/log.hpp"

namespace iops::steering {

Attachment::~Attachment() {
    try {
        if (owner_.pid != 0) detach(kernel_, [&](const Label& label) { return label.owner == owner_; });
    } catch (const Error& error) {
        log::error("{}; run `iopsctl detach --orphans`", error.what());
    }
}

void Attachment::change(std::vector<std::string> tuns, std::vector<Prefix> pools) {
    std::vector<std::string> former = std::exchange(options_.tuns, std::move(tuns));
    options_.pools = std::move(pools);
    std::erase_if(former, [&](const std::string& tun) { return std::ranges::count(options_.tuns, tun) != 0; });
    if (former.empty()) return;
    detach(kernel_,
           [&](const Label& label) { return label.owner == owner_ && std::ranges::count(former, label.tun) != 0; });
}

KernelLink Attachment::prepare_link() const {
    if (!options_.is_remote) {
        unsigned mtu = 0;
        for (const std::string& name : options_.tuns)
            mtu = std::max(mtu, kernel_.link(name).value_or(KernelLink{}).mtu);
        return keep_core_link(kernel_, options_.interface, mtu, owner_);
    }
    const std::optional<KernelLink> link = kernel_.link(options_.interface);
    if (!link) throw Error("there is no interface {} on this host; `ip link` lists them", options_.interface);
    if (!link->is_ethernet) throw Error("{} is not an Ethernet interface", link->name);
    return *link;
}

Findings Attachment::tend() {
    Findings found;
    served_.clear();
    try {
        const KernelLink link = prepare_link();
        if (options_.is_remote) follow_forwarder(link, found);
        if (options_.is_remote && !options_.forwarder_mac) return found;
        for (const std::string& name : options_.tuns) tend_tun(name, link, found);
        // A core that restarted has a new TUN, and the filters for the old one would send our output nowhere. Those
        // that another one-shot left stay, because they are how `status` knows that its TUN is not attached again.
        remove_filters(kernel_, link.index, [&](const Filter& each) {
            const Label label = each.label.value_or(Label{});
            return (label.tun.empty() || std::ranges::count(options_.tuns, label.tun) != 0 || label.owner.has_died()) &&
                   !kernel_.link(static_cast<int>(each.handle));
        });
    } catch (const Error& error) {
        found.problem("filter", error.what(), "ip -brief link");
    }
    return found;
}

void Attachment::follow_forwarder(const KernelLink& link, Findings& found) {
    if (!link.up || !link.carrier)
        found.problem("interface", link.name + ", the link to the forwarder, is down",
                      "ip link set dev " + link.name + " up");
    if (!options_.forwarder_address) return;
    const Ip& address = *options_.forwarder_address;
    const Neighbour known = kernel_.neighbours(link.index)[address];
    mac_is_static_ = known.is_static;
    if (known.mac) {
        options_.forwarder_mac = known.mac;  // the last one known stays: a lost ARP reply must not stop voice
    } else {
        found.problem("forwarder",
                      fmt::format("{} does not answer on {}; start the forwarder, or give its MAC to --forwarder",
                                  address.text(), link.name),
                      fmt::format("ping -c 3 -I {} {}", link.name, address.text()));
    }
    const Nanos now = monotonic_now();
    if (link.up && known.needs_asking(now - asked_)) {
        asked_ = now;
        kernel_.solicit(link.index, address, known.mac);
    }
}

void Attachment::tend_tun(const std::string& name, const KernelLink& link, Findings& found) {
    const size_t problems_before = found.problems().size();
    const std::optional<KernelLink> tun = find_tun(kernel_, name, found);
    if (!tun) return;
    Plan plan(kernel_, *tun, link, options_.pools);
    plan.check_pools(options_.pools, found);
    plan.check_path(kernel_, found);
    if (plan.subnets.empty()) {
        found.push_back(
            {owner_.pid != 0, "core", "the core's TUN " + name + " has no address yet", "ip address show dev " + name});
    }
    remember_handsets(plan);
    try {
        steer(plan);
    } catch (const Error& error) {
        found.problem("filter", name + ": " + error.what(), "tc filter show dev " + name + " ingress");
    }
    if (found.problems().size() == problems_before)
        served_.insert(served_.end(), plan.handsets.begin(), plan.handsets.end());
}

/// A TUN that loses its address in one family still has its handsets.
void Attachment::remember_handsets(Plan& plan) {
    const std::vector<Prefix> present = std::exchange(plan.handsets, {});
    for (const Family family : families) {
        std::vector<Prefix> of_family;
        std::ranges::copy_if(present, std::back_inserter(of_family),
                             [&](const Prefix& each) { return each.address.family() == family; });
        // What one TUN has now, no other has any more.
        for (auto& [whose, last] : last_handsets_)
            std::erase_if(last, [&](const Prefix& each) { return any_overlaps(of_family, each); });
        std::vector<Prefix>& last = last_handsets_[{plan.tun.name, family}];
        if (!of_family.empty()) last = of_family;
        plan.handsets.insert(plan.handsets.end(), last.begin(), last.end());
    }
}

void Attachment::steer(const Plan& plan) const {
    const Mac forwarder = plan.local_forwarder.value_or(options_.forwarder_mac.value_or(Mac{}));
    std::string told =
        fmt::format("{} {} {} {}", forwarder.text(), mac_is_static_, plan.link.mac.text(), plan.link.mtu);
    for (const Prefix& pool : options_.pools) told += " " + pool.text();
    const Label label{plan.tun.name, owner_, plan.digest(), fingerprint(told)};
    const auto handle = static_cast<uint32_t>(plan.tun.index);
    // The way back comes first, so that no call is taken that cannot be delivered.
    const std::array<std::pair<Filter, const char*>, 3> wanted{
        {{{plan.link.index, first_priority, handle, label}, "iops_downlink"},
         {{plan.link.index, last_priority, handle, label}, "iops_rest"},
         {{plan.tun.index, first_priority, handle, label}, "iops_uplink"}}};
    size_t in_place = 0;
    for (const auto& [filter, program] : wanted) {
        for (const Filter& present : filters_on(kernel_, filter.interface)) {
            if (!present.label || present.priority != filter.priority || present.handle != handle) continue;
            if (const Owner other = present.label->owner; other != owner_ && other.is_alive()) {
                if (owner_.pid == 0) return;  // there is nothing left for a one-shot to do
                throw Error(Fault::conflict, "process {} already follows it", other.pid);
            }
            in_place += present.label == label ? 1 : 0;
        }
    }
    if (in_place == wanted.size() && owner_.pid != 0) return;

    iops_steer_settings settings{};
    settings.tun_index = handle;
    settings.takes_rest = options_.tuns.size() == 1 ? 1 : 0;
    settings.link_index = static_cast<uint32_t>(plan.link.index);
    settings.link_mtu = plan.link.mtu;
    std::ranges::copy(forwarder.bytes, settings.forwarder_mac);
    std::ranges::copy(plan.link.mac.bytes, settings.link_mac);
    if (const std::optional<Ip>& address = options_.forwarder_address; address && !mac_is_static_) {
        settings.forwarder_version = address->is_v4() ? 4 : 6;
        std::memcpy(settings.forwarder_address, address->bytes().data(), address->bytes().size());
    }
    const BpfObject object(bpf_image::steer());
    object.set(settings);
    for (const Prefix& pool : options_.pools) object.mark(pool, IOPS_POOL);
    for (const Prefix& part : plan.handsets) object.mark(part, IOPS_THIS_TUN);
    for (const Prefix& part : plan.elsewhere) object.mark(part, IOPS_POOL);
    for (const Prefix& address : plan.own) object.mark(address, IOPS_HOST);
    for (const auto& [filter, program] : wanted) put_filter(kernel_, filter, object.program_fd(program));
    // It may have been attached to another link before.
    for (const KernelLink& other : kernel_.links()) {
        if (other.index != plan.link.index && other.index != plan.tun.index)
            remove_filters(kernel_, other.index, [&](const Filter& each) { return each.handle == handle; });
    }
    if (owner_.pid != 0)
        log::info("calls from {} go by {} to the forwarder at {}", plan.tun.name, plan.link.name, forwarder.text());
}

bool detach(const KernelNet& kernel, const std::function<bool(const Label&)>& choose) {
    const auto is_chosen = [&](const Filter& filter) {
        Label label = filter.label.value_or(Label{});
        if (label.tun.empty()) label.tun = kernel.link(static_cast<int>(filter.handle)).value_or(KernelLink{}).name;
        return choose(label);
    };
    std::vector<KernelLink> links = kernel.links();
    // The TUNs come first, so that no call is taken that cannot be delivered.
    std::stable_partition(links.begin(), links.end(), [](const KernelLink& link) { return !link.is_ethernet; });
    bool any = false;
    for (const KernelLink& link : links) {
        const bool removed = remove_filters(kernel, link.index, is_chosen);
        any = any || removed;
        const std::optional<Owner> owner = owner_of_core_end(link);
        const bool is_unwanted =
            owner && ((removed && !owner->is_alive()) || (!link.alias.empty() && choose({"", *owner, "", ""})));
        if (is_unwanted && std::ranges::none_of(filters_on(kernel, link.index),
                                                [](const Filter& each) { return each.label.has_value(); }))
            kernel.remove_link(link.index);
    }
    return any;
}

}  // namespace iops::steering

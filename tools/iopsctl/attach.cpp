// `iopsctl attach` and `detach`: puts bpf/steer.c on a core's TUN and on the link to the forwarder.
#include <bpf/libbpf.h>

#include <cstring>
#include <thread>

#include "common/bpf_object.hpp"
#include "common/kernel_net.hpp"
#include "common/text.hpp"
#include "tools/iopsctl/host.hpp"

namespace iops::ctl {
namespace {

/// Ours among an interface's tc filters. The handle is the TUN's index, so that one link can serve several.
constexpr uint32_t filter_priority = 0x105;
constexpr std::string_view core_end_suffix = "-core";

class Filter {
public:
    Filter(int interface, int tun) {
        std::memset(&hook_, 0, sizeof hook_);  // libbpf refuses padding that is not zero
        std::memset(&options_, 0, sizeof options_);
        hook_.sz = sizeof hook_;
        hook_.ifindex = interface;
        hook_.attach_point = BPF_TC_INGRESS;
        options_.sz = sizeof options_;
        options_.handle = static_cast<uint32_t>(tun);
        options_.priority = filter_priority;
    }

    void attach(int program) {
        bpf_tc_hook_create(&hook_);  // it may be there already
        options_.prog_fd = program;
        options_.flags = BPF_TC_F_REPLACE;
        if (const int result = bpf_tc_attach(&hook_, &options_); result != 0)
            throw Error("cannot add a tc filter: {}", errno_text(-result));
    }
    /// False when it was not there.
    bool detach() { return bpf_tc_detach(&hook_, &options_) == 0; }

private:
    bpf_tc_hook hook_;
    bpf_tc_opts options_;
};

KernelLink existing_link(const KernelNet& kernel, const std::string& name) {
    const std::optional<KernelLink> link = kernel.link(name);
    if (!link) throw Error("there is no interface {} on this host; `ip link` lists them", quote(name));
    return *link;
}

Mac forwarder_mac(const KernelNet& kernel, const KernelLink& via, const std::string& forwarder) {
    if (forwarder.size() == 17 && forwarder.find("::") == std::string::npos &&
        std::count(forwarder.begin(), forwarder.end(), ':') == 5) {
        return Mac::parse(forwarder);
    }
    const Ip address = Ip::parse(forwarder);
    for (int tries = 0; tries < 60; tries++) {
        if (const std::optional<Mac> mac = kernel.neighbours(via.index)[address].mac) return *mac;
        kernel.solicit(via.index, address, std::nullopt);
        std::this_thread::sleep_for(std::chrono::milliseconds(50));
    }
    throw Error("{} does not answer on {}; start the forwarder, or give its MAC to --forwarder", forwarder, via.name);
}

void set_sysctl(const std::string& interface, const char* key, int value) {
    std::ofstream("/proc/sys/net/ipv4/conf/" + interface + "/" + key) << value;
}

/// Makes the veth pair whose one end is the forwarder's interface. Returns the core's end and the other's MAC.
std::pair<KernelLink, Mac> make_local_link(const KernelNet& kernel, const Config& config, unsigned mtu) {
    const std::string& own_end = config.sgi.interface;
    const std::string core_end = own_end + std::string(core_end_suffix);
    if (own_end.empty() || core_end.size() > 15 || (kernel.link(own_end) && !kernel.link(core_end))) {
        throw Error(
            "for a forwarder on this host, set sgi.interface to a new, short name like \"iops0\" in {}; "
            "for one on the next host, give --via and --forwarder",
            config.path);
    }
    if (!kernel.link(own_end)) kernel.add_veth_pair(own_end, core_end);
    // Setting each MAC to itself stops udev from choosing another afterwards.
    for (const std::string& end : {own_end, core_end}) {
        const KernelLink link = existing_link(kernel, end);
        kernel.bring_up(link.index, link.mac, std::max(mtu, default_mtu));
        stop_checksum_offload(end);
    }
    // Bearer copies come in by this end, from an address that is this host's own.
    set_sysctl(core_end, "accept_local", 1);
    set_sysctl(core_end, "rp_filter", 2);
    return {existing_link(kernel, core_end), existing_link(kernel, own_end).mac};
}

void require_root(const char* command) {
    if (geteuid() != 0) throw Error("{0} changes the host's network, so it needs root: sudo iopsctl {0} ...", command);
}

}  // namespace

int run_attach(Shell& shell, const Command& /*command*/, Json params) {
    require_root("attach");
    const KernelNet kernel;
    const KernelLink tun = existing_link(kernel, params["tun"]);
    if (tun.is_ethernet)
        throw Error("{} is an Ethernet interface, not a TUN; a core with one needs only routes", tun.name);
    if (params.contains("via") != params.contains("forwarder")) throw Error("--via and --forwarder go together");

    Config config;
    if (!params.contains("via") || !params.contains("pools"))
        config = load_config(config_path(params, running_status(shell)));
    if (params.contains("pools")) config.pools = {};
    for (const Json& pool : params["pools"]) config.pools.ue.push_back(Prefix::parse(pool.get<std::string>()));

    KernelLink link;
    Mac forwarder;
    if (params.contains("via")) {
        link = existing_link(kernel, params["via"]);
        if (!link.is_ethernet) throw Error("{} is not an Ethernet interface", link.name);
        forwarder = forwarder_mac(kernel, link, params["forwarder"]);
    } else {
        std::tie(link, forwarder) = make_local_link(kernel, config, tun.mtu);
    }

    iops_settings settings{.takes_groups = 1,
                           .vlan = 0,
                           .tun_index = static_cast<uint32_t>(tun.index),
                           .link_index = static_cast<uint32_t>(link.index),
                           .to_forwarder = {}};
    std::copy(link.mac.bytes.begin(), link.mac.bytes.end(),
              std::copy(forwarder.bytes.begin(), forwarder.bytes.end(), settings.to_forwarder));
    const BpfObject steer(bpf_image::steer(), config.pools, settings);
    // The core's own address usually lies in the pool, and must stay reachable.
    for (const Prefix& own : kernel.addresses(tun.index))
        steer.mark({own.address, own.address.is_v4() ? 32U : 128U}, false);
    // A core that restarted has a new TUN. The filter for the old one would send our output nowhere.
    for (const uint32_t handle : kernel.filter_handles(link.index, filter_priority)) {
        if (!kernel.link(static_cast<int>(handle))) Filter(link.index, static_cast<int>(handle)).detach();
    }
    Filter(link.index, tun.index).attach(steer.program_fd("iops_downlink"));
    Filter(tun.index, tun.index).attach(steer.program_fd("iops_uplink"));
    fmt::print("{}\n", shell.json ? to_line({{"tun", tun.name}, {"via", link.name}, {"forwarder", forwarder.text()}})
                                  : fmt::format("calls from {} now go by {} to the forwarder at {}", tun.name,
                                                link.name, forwarder.text()));
    return 0;
}

int run_detach(Shell& shell, const Command& /*command*/, Json params) {
    require_root("detach");
    libbpf_set_print(nullptr);
    const KernelNet kernel;
    const KernelLink tun = existing_link(kernel, params["tun"]);
    bool was_attached = false;
    for (const KernelLink& link : kernel.links()) {
        if (!Filter(link.index, tun.index).detach()) continue;
        was_attached = true;
        if (link.kind == "veth" && link.peer != 0 && link.name.ends_with(core_end_suffix) &&
            kernel.filter_handles(link.index, filter_priority).empty()) {
            kernel.remove_link(link.index);
        }
    }
    fmt::print("{}\n", shell.json ? to_line({{"was_attached", was_attached}})
                                  : tun.name + (was_attached ? " is detached" : " was not attached"));
    return 0;
}

}  // namespace iops::ctl

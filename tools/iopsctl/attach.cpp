// `iopsctl attach` and `detach`.
#include <sys/prctl.h>
#include <systemd/sd-daemon.h>

#include "common/linux/event_loop.hpp"
#include "common/linux/steering/attachment.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "tools/iopsctl/host.hpp"
#include "tools/iopsctl/masquerade.hpp"

namespace iops::ctl {
namespace {

/// A core's unit counts as started a moment before its TUN is there.
constexpr Nanos patience = 5 * second;
constexpr Nanos follow_period = 250 * millisecond;

bool looks_like_mac(const std::string& text) {
    return text.size() == 17 && text.find("::") == std::string::npos && std::ranges::count(text, ':') == 5;
}

steering::Options read_options(Shell& shell, Json& params) {
    if (params.contains("via") != params.contains("forwarder")) throw Error("--via and --forwarder go together");
    steering::Options options;
    options.is_remote = params.contains("via");
    for (const Json& name : params["tuns"]) {
        if (std::ranges::count(options.tuns, name.get<std::string>()) == 0)
            options.tuns.push_back(require_interface_name(name));
    }
    if (!options.is_remote || !params.contains("pools")) {
        const Config config = load_config(config_path(params, running_status(shell)));
        options.interface = config.sgi.interface;
        if (!params.contains("pools")) options.pools = config.pools.all();
    }
    for (const Json& pool : params["pools"]) options.pools.push_back(Prefix::parse(pool.get<std::string>()).subnet());
    if (options.tuns.size() > max_tuns || options.pools.size() > 4 * max_pools)
        throw Error(Fault::limit, "the limit is {} TUNs and {} pools", max_tuns, 4 * max_pools);
    if (!options.is_remote) return options;
    options.interface = require_interface_name(params["via"]);
    if (const std::string forwarder = params["forwarder"]; looks_like_mac(forwarder)) {
        options.forwarder_mac = Mac::parse(forwarder);
    } else {
        options.forwarder_address = Ip::parse(forwarder);
    }
    return options;
}

/// Waits for each TUN and its address. Throws Error for one that cannot carry a call, before anything is changed.
void await_tuns(const KernelNet& kernel, const steering::Options& options) {
    const KernelEvents events(KernelEvents::Of::everything);
    const Nanos deadline = monotonic_now() + patience;
    for (const std::string& name : options.tuns) {
        const auto is_ready = [&] {
            const std::optional<KernelLink> tun = kernel.link(name);
            return tun && (tun->is_ethernet || (tun->up && !kernel.addresses(tun->index).empty()));
        };
        for (; !is_ready() && monotonic_now() < deadline; events.take()) Interruption::wait(events.fd(), follow_period);
        // A core adds its addresses one by one.
        while (monotonic_now() < deadline && Interruption::wait(events.fd(), 30 * millisecond)) events.take();
        if (!kernel.link(name)) throw Error("there is no interface {} on this host; `ip link` lists them", quote(name));
        Findings found;
        if (const auto tun = steering::find_tun(kernel, name, found))
            steering::Plan(kernel, *tun, *tun, options.pools).check_pools(options.pools, found);
        if (!found.problems().empty()) throw Error("{}", join(found.problems(), "; "));
    }
}

int attach_once(const Shell& shell, const KernelNet& kernel, const steering::Options& options) {
    await_tuns(kernel, options);
    steering::Attachment attachment(kernel, options, {});
    const KernelLink link = attachment.prepare_link();
    Findings found = attachment.tend();
    for (const Nanos deadline = monotonic_now() + patience; options.is_remote && !attachment.options().forwarder_mac;
         found = attachment.tend()) {
        if (monotonic_now() > deadline) throw Error("{}", join(found.problems(), "; "));
        Interruption::wait(-1, 50 * millisecond);
    }
    // The core may yet start on a TUN that is ready for it, so only a filter that is not in place is a failure.
    for (const Finding& each : found) {
        if (each.check == "filter") throw Error("{}", each.text);
    }
    found.add(find_masquerading(kernel, options));

    const Mac forwarder =
        attachment.options().forwarder_mac.value_or(kernel.link(link.peer).value_or(KernelLink{}).mac);
    if (shell.json) {
        fmt::print("{}\n", to_line({{"tun", options.tuns.front()},
                                    {"tuns", options.tuns},
                                    {"via", link.name},
                                    {"forwarder", forwarder.text()},
                                    {"findings", found.to_json()}}));
        return 0;
    }
    fmt::print("calls from {} now go by {} to the forwarder at {}\n", join(options.tuns, " and "), link.name,
               forwarder.text());
    for (const Finding& each : found) fmt::print(stderr, "warning: {}\n  run: {}\n", each.text, each.fix);
    return 0;
}

int follow(const KernelNet& kernel, const steering::Options& options) {
    EventLoop loop;
    loop.stop_on_signals();
    const KernelEvents events(KernelEvents::Of::everything);
    steering::Attachment attachment(kernel, options, steering::Owner::self());
    if (!options.is_remote) attachment.prepare_link();
    Findings shown;
    Findings masquerading;
    Nanos next_probe = 0;
    const auto tend = [&] {
        events.take();
        Findings found = attachment.tend();
        if (!found.problems().empty()) {
            next_probe = 0;
        } else if (monotonic_now() >= next_probe) {
            masquerading = find_masquerading(kernel, options);
            next_probe = monotonic_now() + 60 * second;
        }
        found.add(masquerading);
        for (Finding& each : found) each.text += " (run: " + each.fix + ")";
        const std::vector<std::string> problems = found.problems();
        sd_notifyf(0, "READY=1\nSTATUS=%s",
                   problems.empty() ? "Calls go to the forwarder" : problems.front().c_str());  // NOLINT(*-vararg)
        shown.log_changes(std::move(found));
    };
    tend();
    loop.watch(events.fd(), tend);
    loop.every(follow_period, tend);
    loop.run();
    return 0;
}

/// A unit runs these commands as a user with CAP_NET_ADMIN.
void require_root(const char* command) {
    constexpr unsigned long cap_net_admin = 12;
    if (geteuid() != 0 && prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_IS_SET, cap_net_admin, 0, 0) != 1)  // NOLINT(*-vararg)
        throw Error("{0} changes the host's network, so it needs root: sudo iopsctl {0} ...", command);
}

}  // namespace

int run_attach(Shell& shell, const Command& /*command*/, Json params) {
    require_root("attach");
    const steering::Options options = read_options(shell, params);
    const KernelNet kernel;
    return params.contains("follow") ? follow(kernel, options) : attach_once(shell, kernel, options);
}

int run_detach(Shell& shell, const Command& command, Json params) {
    if (params.size() != 1) throw Error(Fault::request, "give a TUN, --orphans or --all; type: {}", command.usage());
    require_root("detach");
    const KernelNet kernel;
    const std::string tun = params.value("tun", "");
    steering::Owner follower;
    const bool was_attached = steering::detach(kernel, [&](const steering::Label& label) {
        const bool is_chosen = params.contains("all") ||
                               (params.contains("orphans") ? label.owner.has_died() : !tun.empty() && label.tun == tun);
        if (is_chosen && label.owner.is_alive()) follower = label.owner;
        return is_chosen;
    });
    if (!was_attached && params.contains("tun") && !kernel.link(require_interface_name(tun)))
        throw Error("there is no interface {} on this host; `ip link` lists them", quote(tun));
    if (follower.pid != 0) {
        fmt::print(stderr,
                   "warning: process {} follows the core, and will attach it again; stop iops-attach@, or take the TUN "
                   "out of sgi.attach\n",
                   follower.pid);
    }
    if (shell.json) {
        fmt::print("{}\n", to_line({{"was_attached", was_attached}}));
    } else if (!tun.empty()) {
        fmt::print("{} {}\n", tun, was_attached ? "is detached" : "was not attached");
    }
    return 0;
}

}  // namespace iops::ctl

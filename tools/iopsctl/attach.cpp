// `iopsctl attach` and `detach`.
#include <sys/prctl.h>
#include <systemd/sd-daemon.h>

#include "common/event_loop.hpp"
#include "common/log.hpp"
#include "common/steering/attachment.hpp"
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

steering::Wish read_wish(Shell& shell, Json& params) {
    if (params.contains("via") != params.contains("forwarder")) throw Error("--via and --forwarder go together");
    steering::Wish wish;
    wish.is_remote = params.contains("via");
    for (const Json& name : params["tuns"]) {
        if (std::ranges::count(wish.tuns, name.get<std::string>()) == 0)
            wish.tuns.push_back(require_interface_name(name));
    }
    if (!wish.is_remote || !params.contains("pools")) {
        const Config config = load_config(config_path(params, running_status(shell)));
        wish.interface = config.sgi.interface;
        if (!params.contains("pools")) wish.pools = config.pools.all();
    }
    for (const Json& pool : params["pools"]) wish.pools.push_back(Prefix::parse(pool.get<std::string>()).subnet());
    if (wish.tuns.size() > max_tuns || wish.pools.size() > 4 * max_pools)
        throw Error(Fault::limit, "the limit is {} TUNs and {} pools", max_tuns, 4 * max_pools);
    if (!wish.is_remote) return wish;
    wish.interface = require_interface_name(params["via"]);
    if (const std::string forwarder = params["forwarder"]; looks_like_mac(forwarder)) {
        wish.forwarder_mac = Mac::parse(forwarder);
    } else {
        wish.forwarder_address = Ip::parse(forwarder);
    }
    return wish;
}

/// Waits for each TUN and its address. Throws Error for one that cannot carry a call, before anything is changed.
void await_tuns(const KernelNet& kernel, const steering::Wish& wish) {
    const KernelEvents events(KernelEvents::Of::everything);
    const Nanos deadline = monotonic_now() + patience;
    for (const std::string& name : wish.tuns) {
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
            steering::Plan(kernel, *tun, *tun, wish.pools).check_pools(wish.pools, found);
        if (!found.problems().empty()) throw Error("{}", join(found.problems(), "; "));
    }
}

int attach_once(const Shell& shell, const KernelNet& kernel, const steering::Wish& wish) {
    await_tuns(kernel, wish);
    steering::Attachment attachment(kernel, wish, {});
    const KernelLink link = attachment.prepare_link();
    Findings found = attachment.tend();
    for (const Nanos deadline = monotonic_now() + patience; wish.is_remote && !attachment.wish().forwarder_mac;
         found = attachment.tend()) {
        if (monotonic_now() > deadline) throw Error("{}", join(found.problems(), "; "));
        Interruption::wait(-1, 50 * millisecond);
    }
    // The core may yet start on a TUN that is ready for it, so only a filter that is not in place is a failure.
    for (const Finding& each : found) {
        if (each.check == "filter") throw Error("{}", each.text);
    }
    found.add(find_masquerading(kernel, wish));

    const Mac forwarder = attachment.wish().forwarder_mac.value_or(kernel.link(link.peer).value_or(KernelLink{}).mac);
    if (shell.json) {
        fmt::print("{}\n", to_line({{"tun", wish.tuns.front()},
                                    {"tuns", wish.tuns},
                                    {"via", link.name},
                                    {"forwarder", forwarder.text()},
                                    {"findings", found.to_json()}}));
        return 0;
    }
    fmt::print("calls from {} now go by {} to the forwarder at {}\n", join(wish.tuns, " and "), link.name,
               forwarder.text());
    for (const Finding& each : found) fmt::print(stderr, "warning: {}\n  run: {}\n", each.text, each.fix);
    return 0;
}

int follow(const KernelNet& kernel, const steering::Wish& wish) {
    EventLoop loop;
    loop.stop_on_signals();
    const KernelEvents events(KernelEvents::Of::everything);
    steering::Attachment attachment(kernel, wish, steering::Owner::self());
    if (!wish.is_remote) attachment.prepare_link();
    Findings shown;
    Findings masquerading;
    Nanos next_probe = 0;
    const auto tend = [&] {
        events.take();
        Findings found = attachment.tend();
        if (!found.problems().empty()) {
            next_probe = 0;
        } else if (monotonic_now() >= next_probe) {
            masquerading = find_masquerading(kernel, wish);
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
    const steering::Wish wish = read_wish(shell, params);
    const KernelNet kernel;
    return params.contains("follow") ? follow(kernel, wish) : attach_once(shell, kernel, wish);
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

#include "control/sip/listeners.hpp"

#include <sys/socket.h>

#include "common/error.hpp"
#include "common/linux/socket_address.hpp"
#include "common/log.hpp"

namespace iops::sip {
namespace {

constexpr Nanos look_period = 500 * millisecond;
constexpr const char* restart = "systemctl restart iops-control";

/// Sofia does not notice when its listening socket is closed under it, as `ss --kill` does.
bool is_taken(const Endpoint& endpoint) {
    const SocketAddress address(endpoint);
    const Fd probe(socket(address.family(), SOCK_STREAM | SOCK_CLOEXEC, 0));
    const int on = 1;
    setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);  // so that only a listener is in its way
    return bind(probe.get(), address.get(), address.size()) != 0;
}

}  // namespace

Listeners::Listeners(const Config& config, Stack& stack, bool is_standby)
    : config_(config), stack_(stack), is_standby_(is_standby), callers_(config.pools.ue.size()) {
    tend(monotonic_now());
    started_ = true;
    stack_.watch(events_.fd(), [this] {
        events_.take();
        next_look_ = 0;
    });
}

bool Listeners::tend(Nanos now) {
    if (now < next_look_) return false;
    next_look_ = now + look_period;
    findings_.clear();
    try {
        listen_everywhere();
        check_callers();
    } catch (const Error& error) {
        if (!started_) throw;
        findings_.warning("sip", error.what(), restart);
    }
    return true;
}

void Listeners::listen_everywhere() {
    const std::vector<KernelAddress> addresses = kernel_.addresses();
    for (const Endpoint& wanted : config_.sip.listen) {
        for (const char* transport : {"udp", "tcp"}) listen_on(wanted, transport, addresses);
    }
    for (const Endpoint& wanted : config_.sip.tls_listen) listen_on(wanted, "tls", addresses);
}

/// A wildcard gets a socket for each address, so that every answer leaves from the address that was asked.
void Listeners::listen_on(const Endpoint& wanted, const std::string& transport,
                          const std::vector<KernelAddress>& addresses) {
    if (wanted.address.is_unspecified()) {
        for (const KernelAddress& own : addresses) {
            if (own.prefix.address.family() == wanted.address.family() && own.usable && !own.temporary)
                listen_at({own.prefix.address, wanted.port}, transport);
        }
    } else if (!listen_at(wanted, transport) && transport != "tcp" && !is_standby_) {
        findings_.problem("sip",
                          fmt::format("SIP cannot listen at {}: this host has no address {} yet", wanted.text(),
                                      wanted.address.text()),
                          "ip -brief address  # or change sip.listen");
    }
}

bool Listeners::listen_at(const Endpoint& endpoint, const std::string& transport) {
    try {
        const bool is_new = !stack_.is_listening(endpoint, transport);
        if (!stack_.listen(endpoint, transport, config_.sip.tls_dir)) return false;
        if (is_new && transport != "tcp")
            log::info("SIP listens at {}{}", endpoint.text(), transport == "tls" ? " with TLS" : "");
        if (transport != "udp" && !is_taken(endpoint))
            findings_.problem(
                "sip", fmt::format("the SIP socket for {} at {} has been closed", transport, endpoint.text()), restart);
    } catch (const Error& error) {
        if (!started_) throw;
        findings_.problem("sip", error.what(), fmt::format("ss -lntup sport = {}", endpoint.port));
    }
    return true;
}

void Listeners::note_request(const Incoming& request, bool authenticated) {
    const std::vector<Prefix>& pools = config_.pools.ue;
    const Ip& source = request.source().address;
    const auto pool = std::ranges::find_if(pools, [&](const Prefix& each) { return each.contains(source); });
    if (pool == pools.end()) return;
    Caller& caller = callers_[static_cast<size_t>(pool - pools.begin())];
    if (authenticated || !caller.has_been_answered) caller.source = source;
    caller.called = stack_.called_address(request);
    caller.has_been_answered = caller.has_been_answered || authenticated;
}

/// Signalling may have an APN of its own, so a pool with no route is a problem only once a request has come from it.
void Listeners::check_callers() {
    const std::vector<KernelRoute> routes = kernel_.routes();
    const auto has_own_route = [&](const Prefix& subnet) {
        return std::ranges::any_of(
            routes, [&](const KernelRoute& each) { return each.to.length != 0 && each.to.overlaps(subnet); });
    };
    const auto fix_for = [&](const Prefix& pool) {
        const auto gateway = std::ranges::find(config_.sgi.gateways, pool.address.family(), &Ip::family);
        return fmt::format("ip route add {} {}", pool.text(),
                           gateway != config_.sgi.gateways.end() ? "via " + gateway->text()
                           : config_.attach.empty()              ? "via CORE"
                                                                 : "dev " + config_.attach.front());
    };
    const std::vector<Prefix>& pools = config_.pools.ue;
    for (size_t i = 0; i < pools.size(); i++) {
        auto& [source, called, has_been_answered, answered_by] = callers_[i];
        if (!source) continue;
        const std::string by =
            kernel_.link(kernel_.route_to(*source).value_or(KernelRoute{}).interface).value_or(KernelLink{}).name;
        if (std::exchange(has_been_answered, false)) answered_by = by;
        if (called && !kernel_.route_to(*called).value_or(KernelRoute{}).is_local) {
            findings_.problem("sip",
                              fmt::format("handsets in {} call SIP at {}, which this host no longer has",
                                          pools[i].text(), called->text()),
                              "ip -brief address");
        } else if (by.empty() || (!answered_by.empty() && by != answered_by && !has_own_route(Prefix::of(*source)))) {
            findings_.problem(
                "route", fmt::format("this host has no route to {}, so SIP from there gets no answer", pools[i].text()),
                fix_for(pools[i]));
        }
    }
    const auto is_routed = [&](const Prefix& pool) { return has_own_route(pool) || kernel_.route_to(pool.sample()); };
    if (findings_.empty() && config_.attach.empty() && std::ranges::none_of(pools, is_routed))
        findings_.warning("route", "this host has no route to any pool, so SIP from one would get no answer",
                          fix_for(pools.front()));
}

}  // namespace iops::sip

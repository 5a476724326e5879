#include "control/peers/diameter/rx.hpp"

#include "common/log.hpp"
#include "control/bearers/network.hpp"
#include "control/peers/diameter/library.hpp"

namespace iops::diameter {
namespace {

constexpr uint32_t rx_application = 16777236;
constexpr uint32_t unknown_session = 5002;
/// Values of Specific-Action.
constexpr uint32_t bearer_released = 4, allocation_failed = 9;
constexpr const char* lease_prefix = "rx/";
/// Sessions that are being worked on at once, and how many more of the raised classes may be.
constexpr unsigned rx_window = 64, raised_headroom = 64;

Avp address_avp(const Ip& address) {
    Bytes value = address.is_v4() ? Bytes() : Bytes{0, 128};  // reserved, and the prefix's length (RFC 3162 2.3)
    append(value, address.bytes());
    return {address.is_v4() ? avp::framed_ip_address : avp::framed_ipv6_prefix, value};
}

/// Calls run between handsets on ports of their choice, so the flow is all of the address's UDP.
Avp media_avp(const Ip& address, uint32_t rate) {
    constexpr uint32_t audio = 0, enabled = 2;
    return Avp::group(
        avp::media_component,
        {{avp::media_component_number, 1U},
         Avp::group(avp::media_sub_component,
                    {{avp::flow_number, 1U},
                     {avp::flow_description, fmt::format("permit out 17 from any to {}", address.text())},
                     {avp::flow_description, fmt::format("permit in 17 from {} to any", address.text())}}),
         {avp::media_type, audio},
         {avp::max_bandwidth_ul, rate},
         {avp::max_bandwidth_dl, rate},
         {avp::flow_status, enabled}});
}

}  // namespace

Rx::Rx(const BearerConfig& config, const DiameterPeer& pcrf, Node& node, RegistryClient registry_thread,
       const Registry& registry)
    : config_(config),
      node_(node),
      registry_thread_(registry_thread),
      link_(node.add({.peer = pcrf,
                      .title = "the PCRF",
                      .application = rx_application,
                      .commands = {abort_session_command, reauth_command},
                      .in_answers = {},
                      .on_request = std::bind_front(&Rx::on_request, this),
                      .on_change = [this] { on_link_change(); }})) {
    for_each_lease(registry, lease_prefix, [&](const std::string& address, const std::string& terms) {
        const std::string id = Json::parse(terms).at("session");
        sessions_[addresses_[id] = Ip::parse(address)].id = id;
    });
    for (const auto& [id, user] : registry.all<User>()) {
        for (const Ip& address : user->addresses) sessions_[address].wanted = registry.priority_at(address);
    }
}

Rx::Needs Rx::needs_after(const Registry& registry, const std::vector<AnyChange>& changes) {
    Needs needs;
    for (const AnyChange& any : changes) {
        const auto* change = std::get_if<Change<User>>(&any);
        if (change == nullptr || change->transient) continue;
        for (const User* user : {change->before.get(), change->after.get()}) {
            if (user == nullptr) continue;
            for (const Ip& address : user->addresses) needs.emplace_back(address, registry.priority_at(address));
        }
    }
    return needs;
}

void Rx::want(const Needs& needs) {
    for (const auto& [address, priority] : needs) {
        Session& session = sessions_[address];
        if (std::exchange(session.wanted, priority) == priority && priority) continue;
        session.failures = 0;
        plan(address, session, monotonic_now());
    }
    work();
}

/// The PCRF may have restarted. A request for a session that it still has changes nothing there.
void Rx::on_link_change() {
    if (!link_.open) return;
    for (auto each = sessions_.begin(); each != sessions_.end();) {
        auto& [address, session] = *each++;
        session.granted.reset();
        plan(address, session, monotonic_now());
    }
    work();
}

/// Queues the session if it needs anything, and forgets it if it is over.
void Rx::plan(const Ip& address, Session& session, Nanos due) {
    for (Queue* queue : {&raised_, &others_}) queue->erase({session.due, address});
    if (session.busy) return;
    if (!session.wanted && session.id.empty()) return static_cast<void>(sessions_.erase(Ip(address)));
    session.due = due;
    if (!session.wanted || session.aborted || session.granted != session.wanted)
        (session.wanted > Priority::normal ? raised_ : others_).emplace(due, address);
}

void Rx::work() {
    const Nanos now = monotonic_now();
    for (Queue* queue : {&raised_, &others_}) {
        const unsigned window = rx_window + (queue == &raised_ ? raised_headroom : 0);
        while (link_.open && busy_ < window && !queue->empty() && queue->begin()->first <= now) {
            const Ip address = queue->extract(queue->begin()).value().second;
            step(address, sessions_.at(address));
        }
    }
}

void Rx::step(const Ip& address, Session& session) {
    session.busy = true;
    busy_++;
    if (session.id.empty()) return set_id(address, session, node_.new_session(), "");
    session.wanted && !session.aborted ? authorise(address, session) : end(address, session);
}

void Rx::finish(const Ip& address, const std::string& failure) {
    Session& session = sessions_.at(address);
    const Nanos now = monotonic_now();
    session.busy = false;
    busy_--;
    if (!failure.empty()) {
        session.cause = failure;
        session.failures++;
        if (now >= quiet_until_) {  // a PCRF that refuses one address tends to refuse thousands
            log::warning("the QoS bearer of {}: {}", address.text(), failure);
            quiet_until_ = now + second;
        }
    }
    plan(address, session, failure.empty() ? now : now + back_off(session.failures));
    work();
}

/// A full disk must not keep a user from its bearer, so it goes on even if the store fails.
void Rx::set_id(const Ip& address, Session& session, std::string id, const std::string& failure) {
    const std::string terms = id.empty() ? "" : to_line({{"session", id}});
    addresses_.erase(session.id);
    if (!id.empty()) addresses_[id] = address;
    session.id = std::move(id);
    session.granted.reset();
    session.aborted = false;
    registry_thread_.submit([=](Registry& registry) { keep_lease(registry, lease_prefix + address.text(), terms); },
                            session.wanted > Priority::normal, [=, this](const Error*) { finish(address, failure); });
}

void Rx::authorise(const Ip& address, Session& session) {
    const Priority priority = session.wanted.value_or(Priority::normal);
    std::vector<Avp> avps{media_avp(address, static_cast<uint32_t>(config_.user_bit_rate)),
                          {avp::specific_action, bearer_released},
                          {avp::specific_action, allocation_failed},
                          {avp::mcptt_identifier, "mcpttp"},
                          {avp::reservation_priority, 16 - config_.arp[index(priority)]},  // here 15 is the highest
                          address_avp(address)};
    node_.send(link_, aa_command, session.id, std::move(avps), [=, this, &session](const Answer& answer) {
        if (answer.result == unknown_session) return set_id(address, session, "", answer.cause);
        if (answer.result == 0) session.granted.reset();
        if (answer.is_success()) {
            session.granted = priority;
            session.cause.clear();
        }
        finish(address, answer.cause);
    });
}

void Rx::end(const Ip& address, Session& session) {
    constexpr uint32_t logout = 1, administrative = 4;
    session.granted.reset();
    node_.send(
        link_, end_session_command, session.id, {{avp::termination_cause, session.aborted ? administrative : logout}},
        [=, this, &session](const Answer& answer) {
            // 3xxx and 4xxx are passing faults (RFC 6733 7.1). With any other answer the session is over.
            if (!answer.is_success() && answer.result < 5000) return finish(address, answer.cause);
            set_id(address, session, "", session.aborted && session.wanted ? "the PCRF has ended its bearer" : "");
        });
}

void Rx::on_request(uint32_t command, const Avp& request) {
    const auto found = addresses_.find(text_in(request.get(avp::session_id).data));
    const auto tells_of_loss = [](const Avp& each) {
        const uint64_t action = each.is(avp::specific_action) ? from_big_endian(each.data) : 0;
        return action == bearer_released || action == allocation_failed;
    };
    if (found == addresses_.end() || (command != abort_session_command &&
                                      std::none_of(request.members.begin(), request.members.end(), tells_of_loss))) {
        return;
    }
    Session& session = sessions_.at(found->second);
    const Nanos now = monotonic_now();
    // The PCRF grants first and may fail the bearer just after, so only a grant that has lasted ends a run of failures.
    if (now - session.due > back_off(UINT32_MAX)) session.failures = 0;
    session.aborted = true;
    session.granted.reset();
    plan(found->second, session, now);
    work();
}

Json Rx::describe(const Ip& address) const {
    const auto found = sessions_.find(address);
    if (found == sessions_.end()) return {{"state", "requested"}};
    const Session& session = found->second;
    const std::string& cause = link_.problem.empty() ? session.cause : link_.problem;
    Json shown = {{"state", session.granted ? "granted" : cause.empty() ? "requested" : "failed"}};
    if (session.granted) shown["priority"] = name(*session.granted);
    if (!cause.empty()) shown["cause"] = cause;
    return shown;
}

}  // namespace iops::diameter

#include "control/bearers/qos.hpp"

#include "common/log.hpp"

namespace iops {
namespace {

using Result = Reply::Result;

/// Sessions that are being worked on at once, and how many more of the raised classes may be.
constexpr unsigned usual_window = 64, raised_headroom = 64;

}  // namespace

QosSessions::QosSessions(std::string_view table, PolicyPeer& peer, RegistryClient registry_thread,
                         const Registry& registry)
    : lease_prefix_(fmt::format("{}/", table)), peer_(peer), registry_thread_(std::move(registry_thread)) {
    peer.on_doubt = [this] { on_doubt(); };
    peer.on_news = std::bind_front(&QosSessions::on_news, this);
    for_each_lease(registry, lease_prefix_, [&](const std::string& address, const std::string& text) {
        const Json terms = Json::parse(text);
        const PolicySession held{terms.at("session"), terms.value("handle", "")};
        sessions_[addresses_[held.key] = Ip::parse(address)].held = held;
        if (!held.handle.empty()) holders_[held.handle] = Ip::parse(address);
    });
    for (const auto& [id, user] : registry.all<User>()) {
        for (const Ip& address : user->addresses) sessions_[address].wanted = registry.priority_at(address);
    }
    for (const auto& [address, session] : sessions_)
        (session.wanted > Priority::normal ? raised_ : others_).emplace(0, address);
}

QosSessions::Needs QosSessions::needs_after(const Registry& registry, const std::vector<AnyChange>& changes) {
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

void QosSessions::want(const Needs& needs) {
    for (const auto& [address, priority] : needs) {
        Session& session = sessions_[address];
        if (std::exchange(session.wanted, priority) == priority && priority) continue;
        session.failures = 0;
        plan(address, session, monotonic_now());
    }
    work();
}

/// A request for a session that the peer still has changes nothing there.
void QosSessions::on_doubt() {
    for (auto each = sessions_.begin(); each != sessions_.end();) {
        auto& [address, session] = *each++;
        session.granted.reset();
        plan(address, session, monotonic_now());
    }
}

/// Queues the session if it needs anything, and forgets it if it is over.
void QosSessions::plan(const Ip& address, Session& session, Nanos due) {
    for (Queue* queue : {&raised_, &others_}) queue->erase({session.due, address});
    if (session.busy) return;
    if (!session.wanted && session.held.key.empty()) return static_cast<void>(sessions_.erase(Ip(address)));
    session.due = due;
    if (!session.wanted || !session.loss.empty() || session.granted != session.wanted)
        (session.wanted > Priority::normal ? raised_ : others_).emplace(due, address);
}

void QosSessions::work() {
    const Nanos now = monotonic_now();
    for (Queue* queue : {&raised_, &others_}) {
        const unsigned window = usual_window + (queue == &raised_ ? raised_headroom : 0);
        while (peer_.contact().takes_requests() && busy_ < window && !queue->empty() && queue->begin()->first <= now) {
            const Ip address = queue->extract(queue->begin()).value().second;
            step(address, sessions_.at(address));
        }
    }
}

void QosSessions::tick(Nanos heartbeat) {
    work();
    if (monotonic_now() < probe_at_ || !peer_.contact().takes_requests()) return;
    probe_at_ = monotonic_now() + heartbeat;
    const Session* oldest = nullptr;
    for (const auto& [address, session] : sessions_) {
        if (session.granted && !session.busy && (oldest == nullptr || session.due < oldest->due)) oldest = &session;
    }
    if (oldest != nullptr) peer_.probe(oldest->held);
}

void QosSessions::step(const Ip& address, Session& session) {
    session.busy = true;
    busy_++;
    if (session.held.key.empty()) return hold(address, session, {peer_.new_key(), ""}, "");
    session.wanted&& session.loss.empty() ? authorise(address, session) : end(address, session);
}

void QosSessions::finish(const Ip& address, const std::string& failure) {
    Session& session = sessions_.at(address);
    const Nanos now = monotonic_now();
    session.busy = false;
    busy_--;
    if (!failure.empty()) {
        session.cause = failure;
        session.failures++;
        if (now >= quiet_until_) {  // a peer that refuses one address tends to refuse thousands
            log::warning("the QoS bearer of {}: {}", address.text(), failure);
            quiet_until_ = now + second;
        }
    }
    plan(address, session, failure.empty() ? now : now + back_off(session.failures));
    work();
}

/// A full disk must not keep a user from its bearer, so it goes on even if the store fails.
void QosSessions::hold(const Ip& address, Session& session, PolicySession held, const std::string& failure) {
    Json terms = {{"session", held.key}};
    if (!held.handle.empty()) terms["handle"] = held.handle;
    const std::string text = held.key.empty() ? "" : to_line(terms);
    if (held.key != session.held.key) {
        addresses_.erase(session.held.key);
        if (!held.key.empty()) addresses_[held.key] = address;
        session.granted.reset();
        session.loss.clear();
    }
    holders_.erase(session.held.handle);
    if (!held.handle.empty()) take_handle(address, held.handle);
    session.held = std::move(held);
    registry_thread_.submit(
        [text, lease = lease_prefix_ + address.text()](Registry& registry) { keep_lease(registry, lease, text); },
        session.wanted > Priority::normal, [=, this](const Error*) { finish(address, failure); });
}

/// A peer that has restarted gives out its handles again.
void QosSessions::take_handle(const Ip& address, const std::string& handle) {
    const auto [holder, is_new] = holders_.try_emplace(handle, address);
    if (is_new) return;
    const Ip former = std::exchange(holder->second, address);
    Session& other = sessions_.at(former);
    other.held.handle.clear();
    if (other.granted) on_doubt();  // or else we know already
}

/// A request of ours that was under way when its handle was given out again may have changed the new session.
void QosSessions::repair_holder_of(const std::string& handle) {
    const auto holder = holders_.find(handle);
    if (holder == holders_.end()) return;
    Session& session = sessions_.at(holder->second);
    session.granted.reset();
    plan(holder->second, session, monotonic_now());
}

void QosSessions::authorise(const Ip& address, Session& session) {
    const Priority priority = session.wanted.value_or(Priority::normal);
    peer_.authorise(address, session.held, priority,
                    [=, this, &session, handle = session.held.handle](const Reply& reply) {
                        if (session.held.handle != handle) repair_holder_of(handle);
                        if (reply.result == Result::gone || session.held.handle != handle)
                            return hold(address, session, {}, reply.cause);
                        if (reply.result == Result::unknown) session.granted.reset();
                        if (reply.result == Result::done) {
                            session.granted = priority;
                            session.cause.clear();
                        }
                        if (!reply.handle.empty())
                            return hold(address, session, {session.held.key, reply.handle}, reply.cause);
                        finish(address, reply.cause);
                    });
}

void QosSessions::end(const Ip& address, Session& session) {
    session.granted.reset();
    peer_.end(session.held, !session.loss.empty(),
              [=, this, &session, handle = session.held.handle](const Reply& reply) {
                  if (session.held.handle != handle) repair_holder_of(handle);
                  if (reply.result == Result::unknown) return finish(address, reply.cause);
                  hold(address, session, {}, session.wanted ? std::string(session.loss) : "");
              });
}

bool QosSessions::on_news(const std::string& key, const std::string& cause) {
    const auto found = addresses_.find(key);
    if (found == addresses_.end() || cause.empty()) return found != addresses_.end();
    Session& session = sessions_.at(found->second);
    const Nanos now = monotonic_now();
    // The peer grants first and may fail the bearer just after, so only a grant that has lasted ends a run of failures.
    if (now - session.due > back_off(UINT32_MAX)) session.failures = 0;
    session.loss = cause;
    session.granted.reset();
    plan(found->second, session, now);
    return true;  // the next tick ends it, once the peer has had its answer
}

Json QosSessions::describe(const Ip& address) const {
    const auto found = sessions_.find(address);
    if (found == sessions_.end()) return {{"state", "requested"}};
    const Session& session = found->second;
    const std::string& cause = peer_.contact().problem.empty() ? session.cause : peer_.contact().problem;
    Json shown = {{"state", session.granted ? "granted" : cause.empty() ? "requested" : "failed"}};
    if (session.granted) shown["priority"] = name(*session.granted);
    if (!cause.empty()) shown["cause"] = cause;
    return shown;
}

}  // namespace iops

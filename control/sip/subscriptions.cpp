#include "control/sip/subscriptions.hpp"

#include "common/error.hpp"

namespace iops::sip {
namespace {

/// Changes within this time of a notification go into one further one. Each holds the whole state.
constexpr Nanos least_gap = second;
constexpr Nanos least_urgent_gap = 100 * millisecond;
constexpr size_t most_per_user = 8;

std::string text_of(const char* text) {
    return text != nullptr ? text : "";
}

/// With no body, the user in From subscribes to its own groups.
SubscribeRequest watched_by(const Incoming& request, const Directory& directory) {
    if (!body_of(request.get()).empty()) return read_subscribe(body_of(request.get()));
    SubscribeRequest watched{url_text(request->sip_from->a_url), {}, {}};
    if (const Ref<User> user = directory.find<User>(watched.user)) watched.groups = user->groups;
    if (watched.groups.size() > max_watched) watched.groups.resize(max_watched);
    return watched;
}

}  // namespace

void Subscriptions::subscribe(Incoming& request, const Account& account, uint32_t seconds, Nanos now) {
    const std::string key =
        fmt::format("{} {} {} {}", request->sip_call_id->i_id, text_of(request->sip_from->a_tag),
                    request->sip_to->a_tag != nullptr ? request->sip_to->a_tag : request.local_tag(),
                    text_of(request->sip_event->o_id));
    const auto known = by_dialog_.find(key);
    const bool is_new = known == by_dialog_.end();
    if (request->sip_to->a_tag != nullptr && (is_new || known->second.account != account.id)) {
        return request.refuse(481, "there is no such subscription; subscribe again");
    }
    if (!is_new && request->sip_cseq->cs_seq < known->second.remote_sequence)
        return request.refuse(500, "the CSeq is out of order");

    SubscribeRequest watched =
        !is_new && body_of(request.get()).empty() ? known->second.watched : watched_by(request, directory_);
    require_own_id(account, watched.user);
    const Ref<User> subscriber = directory_.find<User>(watched.user);
    if (!subscriber) throw Error(Fault::forbidden, "only a discovered user may subscribe; publish first");

    Subscription& subscription = is_new ? open(request, account, key) : known->second;
    set_watched(subscription, std::move(watched));
    subscription.remote_sequence = request->sip_cseq->cs_seq;
    subscription.dialog.route = request.return_route();
    if (request->sip_contact != nullptr) subscription.dialog.uri = url_text(request->sip_contact->m_url);
    expiries_.erase({subscription.expires, &subscription});
    subscription.expires = now + seconds * second;
    expiries_.emplace(subscription.expires, &subscription);
    request.answer(200, {{fmt::format("Expires: {}", seconds), request.own_contact()},
                         connectivity_type,
                         to_xml(directory_.view(*subscriber, subscription.watched))});

    // A handset that restarts leaves its old subscriptions behind, so it is the oldest that gives way.
    if (const auto& own = by_subscriber_[subscriber->id]; own.size() > most_per_user) {
        const auto age = [&](const Subscription* each) { return std::pair(each == &subscription, each->expires); };
        end(**std::min_element(own.begin(), own.end(), [&](const auto* a, const auto* b) { return age(a) < age(b); }),
            "rejected");
    }
    seconds == 0 ? end(subscription, "timeout") : send(subscription, now, true);
}

Subscriptions::Subscription& Subscriptions::open(Incoming& request, const Account& account, const std::string& key) {
    Subscription& subscription = by_dialog_[key];
    subscription.key = key;
    subscription.account = account.id;
    Outgoing& dialog = subscription.dialog;
    dialog = {.method = "NOTIFY",
              .uri = request.return_route(),
              .route = "",
              .from = header_text(request->sip_to),
              .to = header_text(request->sip_from),
              .call_id = request->sip_call_id->i_id,
              .sequence = 0};
    if (request->sip_to->a_tag == nullptr) dialog.from += ";tag=" + request.local_tag();
    dialog.content.headers = {"Event: " + header_text(request->sip_event), request.own_contact()};
    for (const sip_record_route_t* hop = request->sip_record_route; hop != nullptr; hop = hop->r_next) {
        dialog.content.headers.push_back("Route: " + header_text(hop));
    }
    return subscription;
}

void Subscriptions::set_watched(Subscription& subscription, SubscribeRequest watched) {
    const auto relink = [&](Watchers& watchers, std::span<const std::string> before,
                            std::span<const std::string> after) {
        for (const std::string& id : before) {
            watchers[id].erase(&subscription);
            if (watchers[id].empty()) watchers.erase(id);
        }
        for (const std::string& id : after) {
            if (!id.empty()) watchers[id].insert(&subscription);
        }
    };
    relink(by_subscriber_, {&subscription.watched.user, 1}, {&watched.user, 1});
    relink(by_peer_, subscription.watched.peers, watched.peers);
    relink(by_group_, subscription.watched.groups, watched.groups);
    subscription.watched = std::move(watched);
}

void Subscriptions::on_change(const Change<User>& change) {
    if (change.transient) return;
    const std::string& id = change.subject().id;
    plan_watchers(by_peer_, id);
    plan_watchers(by_subscriber_, id);
    // A large group has many watchers and, in a storm, many changes, so these are first gathered by group.
    for (const Ref<User>& user : {change.before, change.after}) {
        if (user) changed_groups_.insert(user->groups.begin(), user->groups.end());
    }
    while (!change.after && by_subscriber_.contains(id)) end(**by_subscriber_.at(id).begin(), "rejected");
}

void Subscriptions::plan_watchers(const Watchers& watchers, const std::string& id) {
    if (const auto found = watchers.find(id); found != watchers.end()) {
        for (Subscription* each : found->second) plan(*each);
    }
}

void Subscriptions::plan(Subscription& subscription) {
    subscription.changed = true;
    if (subscription.in_flight) return;
    const Ref<User> subscriber = directory_.find<User>(subscription.watched.user);
    const bool urgent = subscriber && subscriber->priority != Priority::normal;
    if (subscription.due != 0 && urgent == subscription.urgent) return;
    unplan(subscription);
    subscription.urgent = urgent;
    subscription.due = subscription.last_sent + (urgent ? least_urgent_gap : least_gap);
    (urgent ? urgent_plan_ : ordinary_plan_).emplace(subscription.due, &subscription);
}

void Subscriptions::unplan(Subscription& subscription) {
    (subscription.urgent ? urgent_plan_ : ordinary_plan_).erase({std::exchange(subscription.due, 0), &subscription});
}

bool Subscriptions::notify(Nanos now, size_t most) {
    if (!changed_groups_.empty() && now - groups_planned_ >= least_urgent_gap) {
        for (const std::string& group : std::exchange(changed_groups_, {})) plan_watchers(by_group_, group);
        groups_planned_ = now;
    }
    const auto is_due = [&](const Plan& of) { return !of.empty() && of.begin()->first <= now; };
    while (is_due(urgent_plan_)) send(*urgent_plan_.begin()->second, now, false);
    for (; most > 0 && is_due(expiries_); most--) end(*expiries_.begin()->second, "timeout");
    for (; most > 0 && is_due(ordinary_plan_); most--) send(*ordinary_plan_.begin()->second, now, false);
    return is_due(ordinary_plan_) || is_due(expiries_);
}

bool Subscriptions::has_work_within(Nanos time, Nanos now) const {
    const auto is_near = [&](const Plan& of) { return !of.empty() && of.begin()->first <= now + time; };
    return !changed_groups_.empty() || is_near(urgent_plan_) || is_near(ordinary_plan_) || is_near(expiries_);
}

void Subscriptions::send(Subscription& subscription, Nanos now, bool even_if_same) {
    unplan(subscription);
    subscription.changed = false;
    const std::string body =
        to_xml(directory_.view(*directory_.find<User>(subscription.watched.user), subscription.watched));
    const size_t hash = std::hash<std::string>()(body);
    if (std::exchange(subscription.last_body, hash) == hash && !even_if_same) return;
    subscription.dialog.sequence++;
    subscription.last_sent = now;
    subscription.in_flight = true;
    Outgoing request = subscription.dialog;
    request.content.headers.push_back(
        fmt::format("Subscription-State: active;expires={}", std::max<Nanos>(subscription.expires - now, 0) / second));
    request.content.type = connectivity_type;
    request.content.body = body;
    stack_.send(request, [this, key = subscription.key](int status, const sip_t*) { on_answer(key, status); });
}

void Subscriptions::on_answer(const std::string& key, int status) {
    const auto found = by_dialog_.find(key);
    if (found == by_dialog_.end()) return;
    Subscription& subscription = found->second;
    if (status >= 300) return forget(subscription);  // RFC 6665 4.2.2
    subscription.in_flight = false;
    if (subscription.changed) plan(subscription);
}

void Subscriptions::end(Subscription& subscription, const char* reason) {
    Outgoing request = subscription.dialog;
    request.sequence++;
    request.content.headers.push_back(fmt::format("Subscription-State: terminated;reason={}", reason));
    if (const Ref<User> subscriber = directory_.find<User>(subscription.watched.user)) {
        request.content.type = connectivity_type;
        request.content.body = to_xml(directory_.view(*subscriber, subscription.watched));
    }
    forget(subscription);
    stack_.send(request, [](int, const sip_t*) {});
}

void Subscriptions::end_all() {
    while (!by_dialog_.empty()) end(by_dialog_.begin()->second, "deactivated");
}

void Subscriptions::forget(Subscription& subscription) {
    set_watched(subscription, {});
    unplan(subscription);
    expiries_.erase({subscription.expires, &subscription});
    by_dialog_.erase(std::string(subscription.key));
}

}  // namespace iops::sip

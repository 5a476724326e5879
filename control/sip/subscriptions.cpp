#include "control/sip/subscriptions.hpp"

#include <sstream>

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

size_t hash_of_id(std::string_view id) {
    return std::hash<std::string>()(folded_id(id));
}

/// With no body, the user in From subscribes to its own groups.
SubscribeRequest watched_by(const Incoming& request, std::string_view body, const Directory& directory) {
    if (!body.empty()) return read_subscribe(body);
    SubscribeRequest watched{url_text(request->sip_from->a_url), {}, {}};
    if (const Ref<User> user = directory.find<User>(watched.user)) watched.groups = user->groups;
    if (watched.groups.size() > max_watched) watched.groups.resize(max_watched);
    return watched;
}

std::string dialog_of(const Incoming& request) {
    std::vector<std::string> lines{header_text(request->sip_to), header_text(request->sip_from),
                                   request->sip_call_id->i_id, "Event: " + header_text(request->sip_event),
                                   request.own_contact()};
    for (const sip_record_route_t* hop = request->sip_record_route; hop != nullptr; hop = hop->r_next)
        lines.push_back("Route: " + header_text(hop));
    for (std::string& line : lines)
        std::erase_if(line, [](char letter) { return letter == '\r' || letter == '\n'; });  // it may be folded
    std::string dialog = join(lines, "\n");
    dialog.shrink_to_fit();
    return dialog;
}

/// The answers after which a subscription no longer exists (RFC 6665 4.2.2).
bool ends_subscription(int status) {
    return (status >= 480 && status <= 485) || has(std::array{404, 405, 410, 416, 489, 501, 604}, status);
}

}  // namespace

Outgoing Subscriptions::Subscription::next_notification(const std::string& state) {
    Outgoing request{
        .method = "NOTIFY", .uri = uri, .route = route, .from = "", .to = "", .call_id = "", .sequence = ++sequence};
    std::istringstream lines(dialog);
    for (std::string* field : {&request.from, &request.to, &request.call_id}) std::getline(lines, *field);
    for (std::string line; std::getline(lines, line);) request.content.headers.push_back(line);
    request.content.headers.push_back("Subscription-State: " + state);
    return request;
}

void Subscriptions::subscribe(Incoming& request, std::string_view body, const Account& account, uint32_t seconds,
                              Nanos now) {
    const size_t key = std::hash<std::string>()(
        fmt::format("{}\n{} {} {} {}", account.id, request->sip_call_id->i_id, text_of(request->sip_from->a_tag),
                    text_of(request->sip_to->a_tag), text_of(request->sip_event->o_id)));
    const auto known = by_dialog_.find(key);
    const bool is_new = known == by_dialog_.end();
    if (request.is_in_dialog() && is_new) return request.refuse(481, "there is no such subscription; subscribe again");
    if (!is_new && request->sip_cseq->cs_seq < known->second.remote_sequence)
        return request.refuse(500, "the CSeq is out of order");

    SubscribeRequest watched = !is_new && body.empty() ? known->second.watched : watched_by(request, body, directory_);
    require_own_id(account, watched.user);
    const Ref<User> subscriber = directory_.find<User>(watched.user);
    if (!subscriber) throw Error(Fault::forbidden, "only a discovered user may subscribe; publish first");
    watched.user = subscriber->id;

    Subscription& subscription = by_dialog_[key];
    subscription.key = key;
    if (is_new) subscription.dialog = dialog_of(request);
    set_watched(subscription, std::move(watched));
    subscription.remote_sequence = request->sip_cseq->cs_seq;
    subscription.route = request.return_route();
    if (request->sip_contact != nullptr) subscription.uri = url_text(request->sip_contact->m_url);
    if (subscription.uri.empty()) subscription.uri = subscription.route;
    expiries_.erase({subscription.expires, &subscription});
    subscription.expires = now + seconds * second;
    expiries_.emplace(subscription.expires, &subscription);
    request.answer(200, {{fmt::format("Expires: {}", seconds), request.own_contact()},
                         connectivity_type,
                         to_xml(directory_.view(*subscriber, subscription.watched))});

    // A handset that restarts leaves its old subscriptions behind, so it is the oldest that gives way.
    if (const auto own = of_user(subscriber->id); own.size() > most_per_user) {
        const auto age = [&](const Subscription* each) { return std::pair(each == &subscription, each->expires); };
        end(**std::min_element(own.begin(), own.end(), [&](const auto* a, const auto* b) { return age(a) < age(b); }),
            "rejected");
    }
    seconds == 0 ? end(subscription, "timeout") : send(subscription, now, true);
}

std::vector<Subscriptions::Subscription*> Subscriptions::among(const Watchers& watchers, std::string_view id) {
    std::vector<Subscription*> found;
    if (watchers.empty()) return found;
    const size_t hash = hash_of_id(id);
    for (auto each = watchers.lower_bound({hash, nullptr}); each != watchers.end() && each->first == hash; ++each)
        found.push_back(each->second);
    return found;
}

std::vector<Subscriptions::Subscription*> Subscriptions::of_user(std::string_view id) const {
    std::vector<Subscription*> found = among(by_subscriber_, id);
    std::erase_if(found, [&](const Subscription* each) { return each->watched.user != id; });
    return found;
}

void Subscriptions::set_watched(Subscription& subscription, SubscribeRequest watched) {
    const auto relink = [&](Watchers& watchers, std::span<const std::string> before,
                            std::span<const std::string> after) {
        for (const std::string& id : before) watchers.erase({hash_of_id(id), &subscription});
        for (const std::string& id : after) {
            if (!id.empty()) watchers.emplace(hash_of_id(id), &subscription);
        }
    };
    relink(by_subscriber_, {&subscription.watched.user, 1}, {&watched.user, 1});
    relink(by_peer_, subscription.watched.peers, watched.peers);
    relink(by_group_, subscription.watched.groups, watched.groups);
    subscription.watched = std::move(watched);
}

void Subscriptions::on_change(const Change<User>& change) {
    follow_subscriber(change);
    if (change.transient) return;
    for (Subscription* each : among(by_peer_, change.subject().id)) plan(*each);
    // A large group has many watchers and, in a storm, many changes, so these are first gathered by group.
    for (const Ref<User>& user : {change.before, change.after}) {
        if (user) changed_groups_.insert(user->groups.begin(), user->groups.end());
    }
}

void Subscriptions::follow_subscriber(const Change<User>& change) {
    for (Subscription* each : of_user(change.subject().id)) {
        if (!change.after) {
            // "rejected" forbids a handset to subscribe again (RFC 6665 4.1.3).
            end(*each, change.departure == Departure::by_operator ? "rejected" : "deactivated");
            continue;
        }
        const Discovery* was = change.before ? change.before->discovery.get() : nullptr;
        const Discovery* is = change.after->discovery.get();
        if (was != nullptr && is != nullptr && each->route == was->contact && is->contact != was->contact) {
            each->route = is->contact;
            each->uri = is->target.empty() ? is->contact : is->target;
            if (std::exchange(each->in_flight, false)) each->last_body = 0;  // it is going to the old address
        }
        if (!change.transient || each->last_body == 0) plan(*each);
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
        for (const std::string& group : std::exchange(changed_groups_, {})) {
            for (Subscription* each : among(by_group_, group)) plan(*each);
        }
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
    subscription.last_sent = now;
    subscription.in_flight = true;
    Outgoing request = subscription.next_notification(
        fmt::format("active;expires={}", std::max<Nanos>(subscription.expires - now, 0) / second));
    request.content.type = connectivity_type;
    request.content.body = body;
    stack_.send(request, [this, key = subscription.key, sequence = request.sequence](int status, const sip_t*) {
        on_answer(key, sequence, status);
    });
}

/// One that is lost does not end the subscription, since handsets come back into coverage. It is sent again when the
/// handset next publishes or subscribes.
void Subscriptions::on_answer(size_t key, uint32_t sequence, int status) {
    const auto found = by_dialog_.find(key);
    if (found == by_dialog_.end() || found->second.sequence != sequence) return;  // a later one has taken its place
    Subscription& subscription = found->second;
    if (ends_subscription(status)) return forget(subscription);
    subscription.in_flight = false;
    if (status >= 300) subscription.last_body = 0;
    if (subscription.changed) plan(subscription);
}

void Subscriptions::end(Subscription& subscription, const char* reason) {
    Outgoing request = subscription.next_notification(fmt::format("terminated;reason={}", reason));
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
    by_dialog_.erase(size_t{subscription.key});
}

}  // namespace iops::sip

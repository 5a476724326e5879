#include "tools/ue/signalling.hpp"

#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops::ue {

Signalling::Signalling(Profile profile, const Ip& local)
    : profile_(std::move(profile)),
      stack_([this](std::unique_ptr<sip::Incoming> request) { on_request(*request); }),
      watched_{profile_.discovery.user, {}, {}} {
    if (!stack_.listen({local, 0}, profile_.transport)) throw Error("{} is not ready for use", local.text());
}

sip::Outgoing Signalling::request(const char* method) const {
    const std::string& id = profile_.discovery.user;
    const std::string server = fmt::format("sip:{};transport={}", profile_.server.text(), profile_.transport);
    return {.method = method,
            .uri = server,
            .route = server,
            .from = fmt::format("<{}>;tag={}", id, random_hex(4)),
            .to = "<" + id + ">",
            .call_id = random_hex(12),
            .sequence = 1,
            .content = {{stack_.contact(server)}}};
}

/// Takes two sequence numbers: one for the request, and one for its repeat with credentials.
void Signalling::send(sip::Outgoing request, const Answered& answered, const std::string& authorization) {
    sip::Outgoing repeat = request;
    repeat.sequence++;
    if (!authorization.empty()) request.content.headers.push_back(authorization);
    stack_.send(request, [=, this, first_try = authorization.empty()](int status, const sip_t* response) {
        if (response == nullptr) return answered({status, "no answer from " + profile_.server.text()});
        if (status == 401 && first_try && response->sip_www_authenticate != nullptr) {
            const std::string realm = sip::auth_parameter(response->sip_www_authenticate, "realm");
            const std::string named = sip::auth_parameter(response->sip_www_authenticate, "algorithm");
            const DigestAlgorithm algorithm = find_digest_algorithm(named).value_or(DigestAlgorithm::md5);
            const DigestInput input{
                repeat.method, repeat.uri,    sip::auth_parameter(response->sip_www_authenticate, "nonce"),
                "00000001",    random_hex(8), algorithm};
            return send(
                repeat, answered,
                fmt::format(
                    R"(Authorization: Digest username={}, realm={}, nonce={}, uri="{}", algorithm={}, qop=auth, nc={}, cnonce="{}", response="{}")",
                    sip::quoted_string(profile_.account), sip::quoted_string(realm), sip::quoted_string(input.nonce),
                    input.uri, digest_names.at(static_cast<size_t>(algorithm)), input.count, input.client_nonce,
                    digest_response(digest_ha1(profile_.account, realm, profile_.password, algorithm), input)));
        }
        Answer answer{status, response->sip_status->st_phrase, sip::header_text(response->sip_to)};
        if (status == 401) answer.reason = "the account or its password is wrong";
        if (status == 423)
            answer.reason = "--periodicity must be " + sip::header_text(response->sip_min_expires) + " or more";
        if (response->sip_warning != nullptr) answer.reason = response->sip_warning->w_text;
        if (response->sip_expires != nullptr) answer.expires = static_cast<uint32_t>(response->sip_expires->ex_delta);
        if (response->sip_retry_after != nullptr)
            answer.retry_after = static_cast<uint32_t>(response->sip_retry_after->af_delta);
        if (status == 200 && repeat.method == "PUBLISH")
            show_groups(sip::read_discovery_response(sip::body_of(response)));
        if (status == 200 && repeat.method == "OPTIONS" && response->sip_allow_events == nullptr)
            answer = {403, "the account is not authorised for IOPS"};
        if (status == 200 && repeat.method == "SUBSCRIBE") show(sip::read_connectivity(sip::body_of(response)));
        answered(answer);
    });
}

void Signalling::send_in_turn(sip::Outgoing request, const Answered& answered) {
    turns_.emplace_back(std::move(request), answered);
    if (turns_.size() == 1) send_next();
}

void Signalling::send_next() {
    send(turns_.front().first, [this, call = turns_.front().first.call_id](const Answer& answer) {
        if (turns_.empty() || turns_.front().first.call_id != call) return;  // it was from an address that we have left
        const Answered answered = std::move(turns_.front().second);
        turns_.pop_front();
        if (!turns_.empty()) send_next();
        answered(answer);
    });
}

void Signalling::show_groups(const sip::DiscoveryResponse& response) {
    for (const GroupStatus& group : response.groups) {
        if (std::exchange(group_refusals_[group.id], group.reason) == group.reason) continue;
        fmt::print("{} is {}{}\n", printable(group.id),
                   group.reason.empty() ? "joined" : "refused: " + printable(group.reason),
                   group.address ? ", which is " + group.address->text() : "");
    }
}

void Signalling::await(const std::function<void(const Answered&)>& ask, std::string_view what, bool may_retry) {
    const auto answer = std::make_shared<std::optional<Answer>>();
    ask([answer](const Answer& given) { *answer = given; });
    for (const Nanos deadline = monotonic_now() + 10 * second; !*answer && monotonic_now() < deadline;)
        stack_.step(100 * millisecond);
    const Answer result = answer->value_or(Answer{408, "no answer from " + profile_.server.text()});
    if (result.status == 403 && result.retry_after != 0 && result.retry_after < 10 &&
        may_retry) {  // its address is contested
        for (const Nanos until = monotonic_now() + result.retry_after * second; monotonic_now() < until;)
            stack_.step(100 * millisecond);
        return await(ask, what, false);
    }
    if (result.status != 200) throw Error("{} failed with {}: {}", what, result.status, result.reason);
}

void Signalling::publish(uint32_t seconds, const Answered& answered) {
    sip::Outgoing publication = request("PUBLISH");
    publication.content.headers.insert(
        publication.content.headers.end(),
        {fmt::format("Event: {}", sip::discovery_event), fmt::format("Expires: {}", seconds)});
    publication.content.type = sip::discovery_type;
    publication.content.body = sip::to_xml(profile_.discovery);
    send_in_turn(publication, [this, answered](const Answer& answer) {
        renew_at_ = monotonic_now() + (answer.status == 200 ? answer.expires * second * 3 / 4
                                                            : std::max(answer.retry_after, 2U) * second);
        answered(answer);
    });
}

void Signalling::subscribe(const Answered& answered) {
    if (!dialog_) dialog_ = request("SUBSCRIBE");
    dialog_->sequence += 2;
    sip::Outgoing subscription = *dialog_;
    subscription.content.headers.insert(
        subscription.content.headers.end(),
        {fmt::format("Event: {}", sip::connectivity_event), fmt::format("Expires: {}", profile_.periodicity)});
    subscription.content.type = sip::connectivity_type;
    subscription.content.body = sip::to_xml(watched_);
    send(subscription, [this, answered](const Answer& answer) {
        if (answer.status != 200) dialog_.reset();
        if (dialog_) dialog_->to = answer.to;
        answer.status == 481 ? subscribe(answered) : answered(answer);
    });
}

void Signalling::join() {
    await([&](const Answered& answered) { send(request("REGISTER"), answered); }, "authentication");
    await([&](const Answered& answered) { send(request("OPTIONS"), answered); }, "the IP connectivity request");
    await([&](const Answered& answered) { publish(profile_.periodicity, answered); }, "discovery");
    say_discovered();
}

void Signalling::move_to(const Ip& local, std::vector<Ip> addresses) {
    if (!stack_.listen({local, 0}, profile_.transport)) return;  // it has gone again, which brings another event
    profile_.discovery.addresses = std::move(addresses);
    dialog_.reset();
    turns_.clear();
    has_moved_ = true;
    send(request("REGISTER"), [this](const Answer&) { renew_at_ = 0; });
}

void Signalling::say_discovered() const {
    fmt::print("discovered as {} at {}\n", printable(profile_.discovery.user),
               iops::join(texts_of(profile_.discovery.addresses), ", "));
}

void Signalling::leave() {
    await([&](const Answered& answered) { publish(0, answered); }, "leaving");
}

void Signalling::set_priority(Priority priority) {
    profile_.discovery.priority = priority;
    await([&](const Answered& answered) { publish(profile_.periodicity, answered); }, "the change of priority");
    fmt::print("priority is {}\n", name(priority));
}

void Signalling::watch(const std::string& id) {
    const auto& groups = profile_.discovery.groups;
    auto& list = std::any_of(groups.begin(), groups.end(), [&](const auto& group) { return group.id == id; })
                     ? watched_.groups
                     : watched_.peers;
    if (!has(list, id)) list.push_back(id);
    await([&](const Answered& answered) { subscribe(answered); }, "the subscription");
}

Ip Signalling::resolve(const std::string& target) {
    for (const DiscoveryRequest::GroupClaim& group : profile_.discovery.groups) {
        if (group.id == target && group.address) return *group.address;
        if (group.id == target) throw Error("give the group's address, as in --group {}=239.1.0.1", printable(target));
    }
    if (!target.starts_with("sip")) return Ip::parse(target);
    watch(target);
    for (const Ip& address : known_[target].addresses) {
        const auto& own = profile_.discovery.addresses;
        if (std::any_of(own.begin(), own.end(), [&](const Ip& each) { return each.family() == address.family(); }))
            return address;
    }
    throw Error("{} has no address that we may know and can reach", printable(target));
}

void Signalling::report(const ListeningReport& report) {
    sip::Outgoing message = request("MESSAGE");
    message.content = sip::to_content({sip::to_part(report)});
    send_in_turn(message, [report](const Answer& answer) {
        const std::string what =
            fmt::format("{} to {}", report.listening ? "listening" : "not listening", report.tmgis.front());
        fmt::print("{}\n", answer.status == 200
                               ? what
                               : fmt::format("the report of {} failed: {}", what, printable(answer.reason)));
    });
}

void Signalling::step(Nanos wait) {
    stack_.step(wait);
    if (monotonic_now() < renew_at_) return;
    renew_at_ = INT64_MAX;
    publish(profile_.periodicity, [this](const Answer& answer) {
        const bool away = answer.status != 200;
        if (std::exchange(server_is_away_, away) != away)
            fmt::print("{}\n", away ? "discovery failed: " + printable(answer.reason) : "discovered again");
        if (!away && std::exchange(has_moved_, false)) say_discovered();
        if (!away && !(watched_.peers.empty() && watched_.groups.empty())) subscribe([](const Answer&) {});
    });
}

void Signalling::on_request(sip::Incoming& request) {
    const sip_method_t method = request->sip_request->rq_method;
    if (request.source().address != profile_.server.address) return request.answer(403);
    if (method != sip_method_notify && method != sip_method_message)
        return request.answer(405, {{"Allow: NOTIFY, MESSAGE"}});
    if (method == sip_method_notify && (!dialog_ || dialog_->call_id != request->sip_call_id->i_id))
        return request.answer(481);
    request.answer(200);
    if (const auto announcements = sip::read_announcements(sip::parts_of(request.get())); !announcements.empty())
        return static_cast<void>(std::for_each(announcements.begin(), announcements.end(), on_announcement));
    const sip_subscription_state_t* state = request->sip_subscription_state;
    if (method == sip_method_message || state == nullptr || lower(state->ss_substate) == "terminated") {
        // We are late, or the server has restarted or is about to.
        if (method == sip_method_message)
            fmt::print("prompted: {}\n", printable(sip::read_discovery_response(sip::body_of(request.get())).status));
        renew_at_ = 0;
    } else {
        show(sip::read_connectivity(sip::body_of(request.get())));
    }
}

void Signalling::show(const sip::Connectivity& news) {
    for (const auto* items : {&news.peers, &news.groups}) {
        for (const sip::Connectivity::Item& item : *items) {
            if (std::exchange(known_[item.id], item) == item) continue;
            const std::string detail = item.others ? fmt::format("has {} other members", *item.others)
                                       : !item.addresses.empty()
                                           ? "is at " + iops::join(texts_of(item.addresses), ", ")
                                           : "is " + item.status + (item.reason.empty() ? "" : ": " + item.reason);
            fmt::print("{}\n", printable(item.id + " " + detail));
        }
    }
}

}  // namespace iops::ue

#include "control/sip/server.hpp"

#include "common/digest.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr const char* allowed_methods = "Allow: REGISTER, OPTIONS, PUBLISH, SUBSCRIBE, MESSAGE";
constexpr const char* allowed_events = "Allow-Events: iops-discovery, iops-connectivity";
constexpr uint32_t usual_seconds = 60;
constexpr size_t urgent_headroom = 1024;  ///< of the backlog, kept for users in priority state
constexpr size_t arrivals_per_round = 64;
constexpr size_t requests_per_round = 32;

Content retry_later(uint64_t salt) {
    return {{fmt::format("Retry-After: {}", 1 + salt % 5)}};  // spread, so that the retries are no second storm
}

void refuse_for(Incoming& request, const Error& error) {
    switch (error.fault()) {
        case Fault::invalid: return request.refuse(400, error.what());
        case Fault::forbidden: return request.refuse(403, error.what());
        case Fault::conflict: return request.refuse(409, error.what());
        case Fault::not_found: return request.refuse(412, error.what());
        case Fault::limit: return request.refuse(503, error.what(), {{"Retry-After: 30"}});
        default: return request.refuse(503, "the change cannot be stored", {{"Retry-After: 30"}});
    }
}

std::optional<sip_time_t> wanted_seconds(const Incoming& request) {
    const sip_contact_t* contact = request->sip_contact;
    if (request->sip_request->rq_method == sip_method_register && contact != nullptr && contact->m_expires != nullptr) {
        return strtoul(contact->m_expires, nullptr, 10);
    }
    return request->sip_expires != nullptr ? std::optional(request->sip_expires->ex_delta) : std::nullopt;
}

/// The registry's part of a PUBLISH (RFC 3903 section 6). Returns the user's ID and its state's tag.
Json apply_publication(Registry& registry, const std::optional<DiscoveryRequest>& discovery, const Requester& from,
                       const std::string& match, const std::string& new_tag) {
    const Ref<User> matched =
        match.empty() ? nullptr : registry.find<User>(user_with_tag(registry, from.account, match).id);
    if (matched && discovery && discovery->user != matched->id)
        throw Error(Fault::not_found, "that tag is another user's");
    const std::string id = discovery ? discovery->user : matched->id;
    if (from.periodicity == 0) {
        if (registry.find<User>(id)) registry.remove_user(id);
        return {id, new_tag};
    }
    if (discovery) return {id, discover(registry, *discovery, from, new_tag)};
    renew_discovery(registry, *matched, from);
    return {id, match};
}

}  // namespace

Server::Server(const Config& config, RegistryThread& registry_thread, Post post)
    : config_(config.sip),
      registry_thread_(registry_thread),
      post_(std::move(post)),
      stack_([this](std::unique_ptr<Incoming> request) { admit(std::move(request)); }),
      directory_(registry_thread.registry()),
      authenticator_(config_.realm, directory_),
      subscriptions_(stack_, directory_),
      prompter_(stack_, registry_thread.registry()),
      announcer_(stack_, directory_, registry_thread.registry()),
      listeners_(config, stack_) {}

void Server::on_changes(const std::vector<AnyChange>& changes) {
    for (const AnyChange& any : changes) {
        directory_.apply(any);
        announcer_.on_change(any);
        if (const auto* change = std::get_if<Change<User>>(&any)) {
            subscriptions_.on_change(*change);
            prompter_.on_change(*change);
        }
    }
}

/// Reading comes first, because that is what finds an urgent request. Then ordinary requests, then ordinary news.
void Server::work() {
    constexpr Nanos long_wait = 250 * millisecond;
    constexpr Nanos short_wait = 10 * millisecond;
    const uint64_t before = arrivals_;
    const bool busy = more_to_send_ || subscriptions_.has_work_within(long_wait, monotonic_now());
    stack_.step(!backlog_.empty() ? 0 : busy ? short_wait : long_wait);
    for (uint64_t seen = before; arrivals_ != seen && arrivals_ - before < arrivals_per_round;) {
        seen = arrivals_;
        stack_.step(0);
    }
    for (size_t i = 0; i < requests_per_round && !backlog_.empty(); i++, backlog_.pop_front())
        handle(std::move(backlog_.front()));

    const Nanos now = monotonic_now();
    const size_t most = backlog_.empty() ? requests_per_round : 1;
    more_to_send_ = subscriptions_.notify(now, most);
    if (now >= next_prompts_) {  // paced, since each brings two requests back
        prompter_.prompt(now, most);
        announcer_.announce(now, most);
        next_prompts_ = now + short_wait;
    }
    more_to_send_ = more_to_send_ || prompter_.has_work(now) || announcer_.has_work();
    if (now >= next_sweep_) {
        authenticator_.sweep(now);
        next_sweep_ = now + 30 * second;
    }
}

void Server::shut_down() {
    for (const Admitted& waiting : backlog_)
        waiting.request->refuse(503, "the server is stopping", retry_later(arrivals_++));
    backlog_.clear();
    subscriptions_.end_all();
}

void Server::admit(std::unique_ptr<Incoming> request) {
    arrivals_++;
    const sip_method_t method = request->get()->sip_request->rq_method;
    if (method != sip_method_register && method != sip_method_options && method != sip_method_publish &&
        method != sip_method_subscribe && method != sip_method_message) {
        return request->answer(405, {{allowed_methods}});
    }
    Admitted admitted{nullptr, authenticator_.authenticate(*request, monotonic_now()), std::nullopt};
    listeners_.note_request(*request, admitted.account != nullptr);
    if (!admitted.account) return;
    request->keep();
    stack_.answer_from_same_address(*request);
    if (!is_well_formed(*request)) return;
    try {
        check_identity(*request, *admitted.account);
        if (method == sip_method_publish && !body_of(request->get()).empty()) {
            admitted.discovery = read_discovery(body_of(request->get()));
            require_own_id(*admitted.account, admitted.discovery->user);
        }
        if (method == sip_method_message) admitted.reports = read_reports(parts_of(request->get()));
    } catch (const Error& error) {
        return refuse_for(*request, error);
    }
    if (method == sip_method_message && admitted.reports.empty())
        return request->refuse(415, "the body's type is wrong",
                               {{fmt::format("Accept: {}, {}", mbms_usage_type, mbs_usage_type)}});
    // A member who has lost its bearer hears nothing until this is done.
    const auto is_loss = [](const ListeningReport& each) { return !each.listening; };
    admitted.urgent =
        directory_.is_raised(*admitted.account) ||
        std::any_of(admitted.reports.begin(), admitted.reports.end(), is_loss) ||
        (admitted.account->allow_priority && admitted.discovery && admitted.discovery->priority != Priority::normal);
    if (backlog_.size() + committing_.size() >= config_.max_backlog + (admitted.urgent ? urgent_headroom : 0)) {
        return request->refuse(503, "the server is busy", retry_later(arrivals_));
    }
    admitted.request = std::move(request);
    if (!admitted.urgent) return backlog_.push_back(std::move(admitted));
    handle(std::move(admitted));
}

bool Server::is_well_formed(Incoming& request) const {
    const sip_method_t method = request->sip_request->rq_method;
    if (request->sip_require != nullptr)
        return request.answer(420, {{"Unsupported: " + header_text(request->sip_require)}}), false;
    if (method == sip_method_options || method == sip_method_message) return true;
    if (const auto wanted = wanted_seconds(request); wanted && *wanted != 0 && *wanted < config_.min_expires) {
        return request.answer(423, {{fmt::format("Min-Expires: {}", config_.min_expires)}}), false;
    }
    if (method == sip_method_register) return true;

    const bool publishes = method == sip_method_publish;
    const std::string_view event = publishes ? discovery_event : connectivity_event;
    const std::string_view type = publishes ? discovery_type : connectivity_type;
    const sip_content_type_t* given_type = request->sip_content_type;
    if (request->sip_event == nullptr || request->sip_event->o_type != event) {
        return request.refuse(489, fmt::format("the event must be {}", event), {{allowed_events}}), false;
    }
    if (body_of(request.get()).empty()) {
        if (publishes && request->sip_if_match == nullptr)
            return request.refuse(400, "a PUBLISH needs a body or SIP-If-Match"), false;
    } else if (given_type == nullptr || given_type->c_type == nullptr || lower(given_type->c_type) != type) {
        return request.refuse(415, "the body's type is wrong", {{fmt::format("Accept: {}", type)}}), false;
    }
    return true;
}

/// The user that a request is about is named in its body, and checked there. From may be anything but someone else.
void Server::check_identity(const Incoming& request, const Account& account) const {
    const url_t* claimed =
        request->sip_request->rq_method == sip_method_register ? request->sip_to->a_url : request->sip_from->a_url;
    const Account* owner = directory_.account_of(url_text(claimed));
    if (owner == nullptr && claimed->url_user != nullptr) owner = directory_.find<Account>(claimed->url_user).get();
    if (owner != nullptr && owner->id != account.id)
        throw Error(Fault::forbidden, "that identity is another account's");
}

uint32_t Server::granted_seconds(const Incoming& request) const {
    return static_cast<uint32_t>(std::min<sip_time_t>(
        wanted_seconds(request).value_or(std::max(usual_seconds, config_.min_expires)), config_.max_expires));
}

void Server::handle(Admitted admitted) {
    Incoming& request = *admitted.request;
    const uint32_t seconds = granted_seconds(request);
    try {
        switch (request->sip_request->rq_method) {
            case sip_method_publish: return publish(admitted);
            case sip_method_message: return report(admitted);
            case sip_method_subscribe:
                return subscriptions_.subscribe(request, *admitted.account, seconds, monotonic_now());
            case sip_method_options:
                if (!admitted.account->allow_service) return request.answer(200, {{allowed_methods}});
                return request.answer(200, {{allowed_methods, allowed_events,
                                             fmt::format("Accept: {}, {}, {}, {}", discovery_type, connectivity_type,
                                                         mbms_usage_type, mbs_usage_type)}});
            default:  // REGISTER only authenticates. A user is reached where its PUBLISH or SUBSCRIBE came from.
                for (const auto& [id, service] : admitted.account->service_ids) announcer_.repeat(id);
                Content content{{fmt::format("Expires: {}", seconds)}};
                if (request->sip_contact != nullptr && seconds != 0) {
                    content.headers.push_back(
                        fmt::format("Contact: <{}>;expires={}", url_text(request->sip_contact->m_url), seconds));
                }
                return request.answer(200, content);
        }
    } catch (const Error& error) {
        refuse_for(request, error);
    }
}

void Server::publish(Admitted& admitted) {
    const Incoming& request = *admitted.request;
    const Requester from{admitted.account->id, request.source().address, request.return_route(),
                         granted_seconds(request)};
    auto run = [discovery = std::move(admitted.discovery), from, match = header_text(request->sip_if_match),
                tag = random_hex(8)](Registry& registry) {
        return apply_publication(registry, discovery, from, match, tag);
    };
    submit(admitted, std::move(run), [seconds = from.periodicity](Incoming& asked, const rpc::Outcome& outcome) {
        const auto* result = std::get_if<Json>(&outcome);
        if (result == nullptr) return refuse_for(asked, std::get<Error>(outcome));
        asked.answer(
            200, {{fmt::format("Expires: {}", seconds), "SIP-ETag: " + result->at(1).get<std::string>()},
                  discovery_type,
                  to_xml(DiscoveryResponse{result->at(0), seconds != 0 ? "discovered" : "not-discovered", seconds})});
    });
}

/// A report is about the user in From, or if that is none of the account's IDs, about all of them.
void Server::report(Admitted& admitted) {
    const auto run = [reports = std::move(admitted.reports), account = admitted.account,
                      from = url_text(admitted.request->get()->sip_from->a_url)](Registry& registry) {
        std::vector<std::string> users;
        for (const auto& [id, service] : account->service_ids) {
            if ((id == from || !account->service_ids.contains(from)) && registry.find<User>(id)) users.push_back(id);
        }
        if (users.empty() || !account->allow_service) throw Error(Fault::forbidden, "the user is not discovered");
        for (const ListeningReport& each : reports) report_listening(registry, users, each);
        return Json();
    };
    submit(admitted, run, [](Incoming& asked, const rpc::Outcome& outcome) {
        const auto* error = std::get_if<Error>(&outcome);
        if (error == nullptr) return asked.answer(200);
        error->fault() == Fault::not_found ? asked.refuse(404, error->what()) : refuse_for(asked, *error);
    });
}

void Server::submit(Admitted& admitted, std::function<Json(Registry&)> run,
                    std::function<void(Incoming&, const rpc::Outcome&)> answer) {
    const auto waiting = committing_.insert(committing_.end(), std::move(admitted.request));
    auto done = [this, post = post_, waiting, answer = std::move(answer)](const rpc::Outcome& outcome) {
        post([this, waiting, answer, outcome] {
            answer(**waiting, outcome);
            committing_.erase(waiting);
        });
    };
    auto unstored = [post = post_, waiting](const std::string&) {
        post([waiting] { (*waiting)->warn("in force, but not stored yet"); });
    };
    registry_thread_.submit({std::move(run), std::move(done), std::move(unstored)}, admitted.urgent);
}

}  // namespace iops::sip

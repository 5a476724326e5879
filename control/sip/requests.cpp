#include "control/sip/requests.hpp"

#include "common/digest.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr const char* allowed_events = "Allow-Events: iops-discovery, iops-connectivity";
constexpr uint32_t usual_seconds = 60;
constexpr size_t urgent_headroom = 1024;  ///< of the backlog, kept for users in priority state
constexpr size_t most_hops = 8, longest_hop = 1024;

sip_method_t method_of(const Incoming& request) {
    return request->sip_request->rq_method;
}

uint32_t random_number() {
    return static_cast<uint32_t>(std::stoul(random_hex(4), nullptr, 16));
}

std::optional<sip_time_t> wanted_seconds(const Incoming& request) {
    const sip_contact_t* contact = request->sip_contact;
    if (method_of(request) == sip_method_register && contact != nullptr && contact->m_expires != nullptr)
        return strtoul(contact->m_expires, nullptr, 10);
    return request->sip_expires != nullptr ? std::optional(request->sip_expires->ex_delta) : std::nullopt;
}

std::string contact_uri(const Incoming& request) {
    const sip_contact_t* contact = request->sip_contact;
    const std::string uri = contact != nullptr && contact->m_url->url_host != nullptr ? url_text(contact->m_url) : "";
    return uri.size() <= longest_hop ? uri : "";
}

std::vector<std::string> path_of(const Incoming& request) {
    std::vector<std::string> path;
    for (const sip_path_t* hop = request->sip_path; hop != nullptr; hop = hop->r_next) {
        path.push_back(header_text(hop));
        if (path.size() > most_hops || path.back().size() > longest_hop)
            throw Error("a Path has at most {} hops of {} bytes", most_hops, longest_hop);
    }
    return path;
}

/// The body of a PUBLISH or a SUBSCRIBE, if it has one.
std::string event_body(const Incoming& request, std::string_view event, std::string_view type) {
    if (request->sip_event == nullptr || request->sip_event->o_type != event)
        throw Refusal(489, fmt::format("the event must be {}", event), {allowed_events});
    if (body_of(request.get()).empty()) return {};
    const sip_content_type_t* given = request->sip_content_type;
    if (given == nullptr || given->c_type == nullptr || lower(given->c_type) != type)
        throw Refusal(415, "the body's type is wrong", {fmt::format("Accept: {}", type)});
    return parts_of(request.get()).front().body;
}

/// The ID that a softphone has: the one that it names, or else its account's first.
std::string id_of_phone(const Account& account, const url_t* named) {
    const std::string id = url_text(named);
    return account.service_of(id) ? id : account.service_ids.begin()->first;
}

/// The URI with another host, and with its own port and parameters only if `whole`.
std::string at_address(const std::string& uri, const Ip& address, bool whole) {
    std::string pieces = uri;
    url_t url{};
    if (url_d(&url, pieces.data()) != 0 || url.url_type != url_sip || printable(uri) != uri) url_init(&url, url_sip);
    const std::string host = address.is_v4() ? address.text() : "[" + address.text() + "]";
    url.url_host = host.c_str();
    url.url_password = url.url_headers = nullptr;
    if (!whole) url.url_port = url.url_params = nullptr;
    return url_text(&url);
}

}  // namespace

std::string allowed_methods(bool with_calls) {
    return std::string("Allow: REGISTER, OPTIONS, PUBLISH, SUBSCRIBE, MESSAGE") +
           (with_calls ? ", INVITE, ACK, CANCEL" : "");
}

std::string retry_soon() {
    return fmt::format("Retry-After: {}", 1 + random_number() % 5);
}

void Requests::handle(Request request, const Credentials& credentials) {
    const Account& account = *credentials.account;
    try {
        check(*request, account);
        switch (method_of(*request)) {
            case sip_method_register: return register_handset(request, credentials);
            case sip_method_publish: return publish(request, credentials);
            case sip_method_message: return report(request, credentials);
            case sip_method_invite: return redirect(*request, account);
            case sip_method_subscribe: {
                const std::string body = event_body(*request, connectivity_event, connectivity_type);
                if (!request->accepts(connectivity_type))
                    throw Refusal(406, "its Accept must admit what we notify",
                                  {fmt::format("Accept: {}", connectivity_type)});
                return subscriptions_.subscribe(*request, body, account, granted_seconds(*request), monotonic_now());
            }
            default:
                if (!account.allow_service) return request->answer(200, {{allowed_methods(false)}});
                return request->answer(
                    200, {{allowed_methods(account.is_softphone), allowed_events,
                           fmt::format("Accept: {}, {}, {}", discovery_type, connectivity_type, usage_types()),
                           "Accept-Encoding: gzip, deflate, identity", "Supported: path"}});
        }
    } catch (const Error& error) {
        if (request) refuse_for(*request, error);
    }
}

void Requests::forget(const Account& account) {
    succession_.forget(account);
    bindings_.erase(account.id);
}

void Requests::check(const Incoming& request, const Account& account) const {
    const sip_method_t method = method_of(request);
    const std::string required = header_text(request->sip_require);
    if (!required.empty() && required != "path" && method != sip_method_invite)
        throw Refusal(420, "it requires an extension that we lack", {"Unsupported: " + required});
    const bool expires =
        method == sip_method_register || method == sip_method_publish || method == sip_method_subscribe;
    if (const auto wanted = wanted_seconds(request); expires && wanted && *wanted != 0 && *wanted < config_.min_expires)
        throw Refusal(423, "it expires too soon", {fmt::format("Min-Expires: {}", config_.min_expires)});
    // The user that a request is about is named in its body, and checked there. From may be anything but someone else.
    const Account* owner =
        directory_.account_named_by((method == sip_method_register ? request->sip_to : request->sip_from)->a_url);
    if (owner != nullptr && owner->id != account.id)
        throw Error(Fault::forbidden, "that identity is another account's");
}

uint32_t Requests::granted_seconds(const Incoming& request) const {
    return static_cast<uint32_t>(std::min<sip_time_t>(
        wanted_seconds(request).value_or(std::max(usual_seconds, config_.min_expires)), config_.max_expires));
}

Requester Requests::requester_of(const Incoming& request, const Account& account) const {
    Requester from{account.id, request.source().address, request.return_route(), granted_seconds(request)};
    if (!request.is_proxied()) return from;
    const auto binding = bindings_.find(account.id);
    if (binding != bindings_.end() && binding->second.proxy == from.source.text()) {
        from.target = binding->second.target;
        from.path = binding->second.path;
    }
    if (const std::string given = contact_uri(request); !given.empty()) from.target = given;
    if (from.target.empty()) from.target = url_text(request->sip_from->a_url).substr(0, longest_hop);
    return from;
}

bool Requests::is_newest(Incoming& request, const Credentials& credentials, std::string_view subject) {
    const Succession::Verdict verdict = succession_.judge(request, credentials, subject);
    if (verdict == Succession::Verdict::overtaken) request.refuse(500, "a later request has overtaken it");
    if (verdict == Succession::Verdict::doubtful) authenticator_.challenge(request, monotonic_now(), true);
    return verdict == Succession::Verdict::newest;
}

void Requests::submit(Request& request, const Account& account, bool urgent, Committer::Run run,
                      Committer::Answer answer) {
    urgent = urgent || directory_.is_raised(account);
    if (committer_.size() >= config_.max_backlog + (urgent ? urgent_headroom : 0))
        throw Refusal(503, "the server is busy", {retry_soon()});
    committer_.submit(std::move(request), account.id, urgent, std::move(run), std::move(answer));
}

/// A user is reached where its PUBLISH or SUBSCRIBE came from, so only a proxy's path is kept.
void Requests::register_handset(Request& request, const Credentials& credentials) {
    const Ref<Account>& account = credentials.account;
    const uint32_t seconds = granted_seconds(*request);
    const std::string contact = contact_uri(*request);
    const std::vector<std::string> path = path_of(*request);
    bindings_.erase(account->id);
    if (request->is_proxied() && seconds != 0)
        bindings_[account->id] = {request->source().address.text(), contact, path};
    Content content{{fmt::format("Expires: {}", seconds)}};
    if (!contact.empty() && seconds != 0)
        content.headers.push_back(fmt::format("Contact: <{}>;expires={}", contact, seconds));
    for (const std::string& hop : path) content.headers.push_back("Path: " + hop);

    // A handset that has restarted knows of no bearer, and hears nothing until it gets unicast again.
    const bool is_new = succession_.registers_anew(*request, credentials);
    Requester from = requester_of(*request, *account);
    from.target = contact;
    bool may_listen = committer_.has_any_of(account->id);
    std::vector<std::pair<std::string, bool>> to_tell;
    for (const auto& [id, service] : account->service_ids) {
        const Ref<User> user = directory_.find<User>(id);
        if (!user || !user->discovery) continue;
        may_listen = may_listen || !user->listening.empty();
        to_tell.emplace_back(user->id, is_new && user->discovery->contact == from.contact);
    }
    const auto answer = [this, content, to_tell](Incoming& asked) {
        asked.answer(200, content);
        for (const auto& [id, at_once] : to_tell) announcer_.repeat(id, at_once);
    };
    const bool ends_listening = is_new && may_listen;
    const bool discovers = account->is_softphone && account->allow_service && request->get()->sip_contact != nullptr &&
                           !request->is_proxied() && any_contains(directory_.pools().ue, from.source);
    if (account->is_softphone && !discovers)
        request->warn("not discovered: a softphone registers from an address in a UE pool");
    if (!ends_listening && !discovers) return answer(*request);
    const auto run = [=, id = id_of_phone(*account, request->get()->sip_to->a_url),
                      tag = random_hex(7)](Registry& registry) {
        if (ends_listening) stop_listening(registry, *account);
        if (discovers) register_softphone(registry, id, from, tag);
    };
    submit(request, *account, ends_listening, run, answer);
}

void Requests::publish(Request& request, const Credentials& credentials) {
    const Account& account = *credentials.account;
    const std::string body = event_body(*request, discovery_event, discovery_type);
    Publication publication{std::nullopt, header_text(request->get()->sip_if_match), requester_of(*request, account),
                            random_hex(7), random_number() | 1U};
    if (body.empty() && publication.match.empty()) throw Error("a PUBLISH needs a body or SIP-If-Match");
    if (!body.empty()) {
        const DiscoveryRequest& said = publication.request.emplace(read_discovery(body));
        require_own_id(account, said.user);
        if (!is_newest(*request, credentials, said.user)) return;
    }
    const bool urgent =
        account.allow_priority && publication.request && publication.request->priority != Priority::normal;
    const auto result = std::make_shared<Published>();
    const auto answer = [result, seconds = publication.from.periodicity](Incoming& asked) {
        if (result->refusal && result->retry_seconds != 0)
            return asked.refuse(403, result->refusal->what(),
                                {{fmt::format("Retry-After: {}", result->retry_seconds)}});
        if (result->refusal) return refuse_for(asked, *result->refusal);
        Content content{{fmt::format("Expires: {}", seconds), "SIP-ETag: " + result->tag}};
        if (asked.accepts(discovery_type)) {
            content.type = discovery_type;
            content.body = to_xml(DiscoveryResponse{result->user, seconds != 0 ? "discovered" : "not-discovered",
                                                    seconds, result->groups});
        }
        asked.answer(200, content);
    };
    submit(
        request, account, urgent,
        [result, publication = std::move(publication)](Registry& registry) {
            *result = iops::publish(registry, publication);
        },
        answer);
}

/// A report is about the user in From, or if that is none of the account's IDs, about all of them.
void Requests::report(Request& request, const Credentials& credentials) {
    const std::vector<ListeningReport> reports = read_reports(parts_of(request->get()));
    if (reports.empty()) throw Refusal(415, "the body's type is wrong", {"Accept: " + usage_types()});
    // A member who has lost its bearer hears nothing until this is done, and unicast is safe however late it comes.
    const bool is_loss = !std::ranges::all_of(reports, &ListeningReport::listening);
    if (is_loss) succession_.judge(*request, credentials, {});
    if (!is_loss && !is_newest(*request, credentials, {})) return;
    const auto run = [reports, account = credentials.account,
                      from = url_text(request->get()->sip_from->a_url)](Registry& registry) {
        std::vector<std::string> users;
        for (const auto& [id, service] : account->service_ids) {
            if ((same_id(id, from) || !account->service_of(from)) && registry.find<User>(id)) users.push_back(id);
        }
        if (users.empty() || !account->allow_service) throw Error(Fault::forbidden, "the user is not discovered");
        for (const ListeningReport& each : reports) report_listening(registry, users, each);
    };
    submit(request, *credentials.account, is_loss, run, [](Incoming& asked) { asked.answer(200); });
}

/// We only say where the other phone is. The call then runs between the two, through the data plane.
void Requests::redirect(Incoming& request, const Account& account) const {
    if (!account.is_softphone) throw Refusal(405, "only a softphone's account may call", {allowed_methods(false)});
    const Ref<User> caller = directory_.find<User>(id_of_phone(account, request->sip_from->a_url));
    if (!caller) throw Error(Fault::forbidden, "only a discovered user may call; register first");
    const url_t* called = request->sip_request->rq_url;
    const Account* owner = directory_.account_named_by(called);
    const std::string id = owner != nullptr ? id_of_phone(*owner, called) : url_text(called);
    const Connectivity::Item peer = directory_.view_peer(*caller, id);
    if (peer.status == "refused")
        throw Error(Fault::forbidden, "that user's address is not for you to know: {}", peer.reason);
    const Ref<User> user = directory_.find<User>(id);
    if (!user) throw Refusal(owner != nullptr ? 480 : 404, "that user is not discovered");

    const auto usable = std::ranges::find(peer.addresses, request.source().address.family(), &Ip::family);
    if (usable == peer.addresses.end()) throw Refusal(480, "that user has no address of your family");
    // A softphone answers to the name and the port that it registered. Anything else is tried at SIP's own port.
    const bool is_softphone = user->discovery && user->discovery->is_softphone;
    request.answer(
        302, {{"Contact: <" + at_address(is_softphone ? user->discovery->target : id, *usable, is_softphone) + ">"}});
}

}  // namespace iops::sip

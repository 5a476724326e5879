#include "control/sip/server.hpp"

#include "common/log.hpp"

namespace iops::sip {
namespace {

/// Any more wait in the socket, where nothing can overtake them. Each takes some 6 kB here.
constexpr size_t most_arrivals = 4096;
constexpr size_t arrivals_per_round = 256;
constexpr size_t requests_per_round = 16;

}  // namespace

Server::Server(const Config& config, RegistryThread& registry_thread, Post post, std::string refusal)
    : refusal_(std::move(refusal)),
      stack_([this](std::unique_ptr<Incoming> request) { on_request(std::move(request)); }),
      directory_(registry_thread.registry()),
      authenticator_(config.sip, directory_),
      subscriptions_(stack_, directory_),
      prompter_(stack_, registry_thread.registry()),
      announcer_(stack_, directory_, registry_thread.registry()),
      listeners_(config, stack_, !refusal_.empty()),
      committer_(registry_thread, std::move(post)),
      requests_(config.sip, directory_, authenticator_, committer_, subscriptions_, announcer_) {}

void Server::on_changes(const std::vector<AnyChange>& changes) {
    for (const AnyChange& any : changes) {
        directory_.apply(any);
        announcer_.on_change(any);
        if (const auto* change = std::get_if<Change<User>>(&any)) {
            subscriptions_.on_change(*change);
            prompter_.on_change(*change);
        } else if (const auto* account = std::get_if<Change<Account>>(&any); account != nullptr && !account->after) {
            requests_.forget(*account->before);
        }
    }
}

/// Reading comes first, because that is what finds an urgent request. Then ordinary requests, then ordinary news.
void Server::work() {
    constexpr Nanos long_wait = 250 * millisecond;
    constexpr Nanos short_wait = 10 * millisecond;
    // What a restart has to tell the handsets waits for an address to send it from.
    if (!refusal_.empty() || !stack_.has_listeners()) return stack_.step(long_wait);
    const bool busy = more_to_send_ || subscriptions_.has_work_within(long_wait, monotonic_now());
    uint64_t seen = stack_.messages_read();
    stack_.step(!arrivals_.empty() ? 0 : busy ? short_wait : long_wait);
    for (size_t i = 0; i < arrivals_per_round && arrivals_.size() < most_arrivals &&
                       std::exchange(seen, stack_.messages_read()) != stack_.messages_read();
         i++)
        stack_.step(0);
    for (size_t i = 0; (i < requests_per_round || arrivals_.size() >= most_arrivals) && !arrivals_.empty();
         i++, arrivals_.pop_front())
        admit(std::move(arrivals_.front().request));

    const Nanos now = monotonic_now();
    const size_t most = arrivals_.empty() ? requests_per_round : 1;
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
    for (const Arrival& waiting : std::exchange(arrivals_, {})) {
        if (waiting.request) waiting.request->refuse(503, "the server is stopping", {{retry_soon()}});
    }
    subscriptions_.end_all();
}

void Server::on_request(std::unique_ptr<Incoming> request) {
    if (!refusal_.empty()) return request->refuse(503, refusal_, {{retry_soon()}});
    std::string name = claimed_name(*request);
    if (!may_be_urgent(*request)) return arrivals_.push_back({std::move(request), std::move(name)});
    for (Arrival& earlier : arrivals_) {
        if (!name.empty() && earlier.name == name) admit(std::move(earlier.request));
    }
    admit(std::move(request));
}

/// Only a glance, and anybody could fake it. That gains nothing but an earlier challenge.
bool Server::may_be_urgent(const Incoming& request) const {
    const std::string_view body = body_of(request.get());
    const Account* account = authenticator_.claimed_account(request);
    return request->sip_request->rq_method == sip_method_message || request->sip_content_encoding != nullptr ||
           body.find("emergency") != std::string_view::npos || body.find("imminent") != std::string_view::npos ||
           (account != nullptr && directory_.is_raised(*account));
}

void Server::admit(std::unique_ptr<Incoming> request) try {
    if (!request || request->absorb()) return;
    const sip_method_t method = request->get()->sip_request->rq_method;
    const bool has_calls = directory_.has_softphones();
    if (has_calls && method == sip_method_cancel) return request->answer(481);  // every INVITE is answered at once
    if (method != sip_method_register && method != sip_method_options && method != sip_method_publish &&
        method != sip_method_subscribe && method != sip_method_message && !(has_calls && method == sip_method_invite)) {
        return request->answer(405, {{allowed_methods(has_calls)}});
    }
    const std::optional<Credentials> credentials = authenticator_.authenticate(*request, monotonic_now());
    listeners_.note_request(*request, credentials.has_value());
    if (!credentials) return;
    request->keep();
    stack_.answer_from_same_address(*request);
    requests_.handle(std::move(request), *credentials);
} catch (const std::exception& error) {
    log::error("a SIP request failed: {}", error.what());
}

}  // namespace iops::sip

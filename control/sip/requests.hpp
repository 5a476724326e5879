// What each method means, once its request is authenticated.
#pragma once

#include "control/sip/announcer.hpp"
#include "control/sip/committer.hpp"
#include "control/sip/subscriptions.hpp"
#include "control/sip/succession.hpp"

namespace iops::sip {

/// An Allow header.
std::string allowed_methods(bool with_calls);
/// A Retry-After header. They are spread, so that the retries are no second storm.
std::string retry_soon();

class Requests {
public:
    Requests(const SipConfig& config, const Directory& directory, Authenticator& authenticator, Committer& committer,
             Subscriptions& subscriptions, Announcer& announcer)
        : config_(config),
          directory_(directory),
          authenticator_(authenticator),
          committer_(committer),
          subscriptions_(subscriptions),
          announcer_(announcer) {}

    /// Answers it, now or later.
    void handle(std::unique_ptr<Incoming> request, const Credentials& credentials);
    void forget(const Account& account);

private:
    /// How a handset that registered through a proxy is reached (RFC 3327).
    struct Binding {
        std::string proxy;
        std::string target;
        std::vector<std::string> path;
    };
    using Request = std::unique_ptr<Incoming>;

    // These throw Error. Those that take the request away leave it in place when they do.
    void check(const Incoming& request, const Account& account) const;
    void register_handset(Request& request, const Credentials& credentials);
    void publish(Request& request, const Credentials& credentials);
    void report(Request& request, const Credentials& credentials);
    void redirect(Incoming& request, const Account& account) const;
    void submit(Request& request, const Account& account, bool urgent, Committer::Run run, Committer::Answer answer);
    /// False, and the request answered, if a later one has come before it.
    bool is_newest(Incoming& request, const Credentials& credentials, std::string_view subject);
    [[nodiscard]] uint32_t granted_seconds(const Incoming& request) const;
    [[nodiscard]] Requester requester_of(const Incoming& request, const Account& account) const;

    const SipConfig& config_;
    const Directory& directory_;
    Authenticator& authenticator_;
    Committer& committer_;
    Subscriptions& subscriptions_;
    Announcer& announcer_;
    Succession succession_;
    std::unordered_map<std::string, Binding> bindings_;  ///< by account
};

}  // namespace iops::sip

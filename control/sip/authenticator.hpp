// Digest authentication (RFC 3261 22.4), with protection against replay and against guessing.
#pragma once

#include "control/sip/directory.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

struct Credentials {
    Ref<Account> account;
    uint64_t nonce = 0;  ///< a later one is greater
    uint32_t count = 0;
};

/// The name that the request gives, true or not.
std::string claimed_name(const Incoming& request);

class Authenticator {
public:
    Authenticator(const SipConfig& config, const Directory& directory);

    /// The request's account. Otherwise nothing, and the request has been answered.
    std::optional<Credentials> authenticate(Incoming& request, Nanos now);
    void challenge(Incoming& request, Nanos now, bool stale);
    /// The account that it says that it is from, if there is one.
    [[nodiscard]] const Account* claimed_account(const Incoming& request) const;
    /// Forgets the nonces and failures that no longer matter.
    void sweep(Nanos now);

private:
    /// The counts that have been used with one nonce. They may come a little out of order.
    struct Uses {
        uint32_t highest = 0;
        uint64_t seen = 0;  ///< bit N: highest - N

        bool accept(uint32_t count);
    };
    struct Failures {
        Nanos since = 0;
        unsigned count = 0;
        std::vector<size_t> guesses{};  ///< of one name from one source: the hashes of those counted
    };

    /// Its time and number, if we issued it, and to that address.
    [[nodiscard]] std::optional<uint64_t> stamp_of(const std::string& nonce, const Ip& source) const;
    [[nodiscard]] std::string origin_of(const Incoming& request) const;
    [[nodiscard]] Nanos locked_for(const std::string& name, const std::string& origin, Nanos now) const;
    void note_failure(const std::string& name, const std::string& origin, size_t guess, Nanos now);

    const SipConfig& config_;
    const Directory& directory_;
    std::string key_;
    uint64_t nonces_issued_ = 0;
    std::unordered_map<uint64_t, Uses> uses_;  ///< by stamp
    std::unordered_map<std::string, Failures> failures_;
    std::unordered_map<size_t, size_t> last_good_origin_;  ///< by name; both as hashes
    std::set<Ip> proxies_;
};

}  // namespace iops::sip

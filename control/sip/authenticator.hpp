// Digest authentication (RFC 3261 22.4), with protection against replay and against guessing.
#pragma once

#include "control/sip/directory.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Authenticator {
public:
    Authenticator(std::string realm, const Directory& directory);

    /// The request's account. Otherwise null, and the request has been answered.
    Ref<Account> authenticate(Incoming& request, Nanos now);
    /// Forgets the nonces and failures that no longer matter.
    void sweep(Nanos now);

private:
    /// The counts that have been used with one nonce. They may come a little out of order.
    struct Uses {
        Nanos issued = 0;
        uint32_t highest = 0;
        uint64_t seen = 0;  ///< bit N: highest - N

        bool accept(uint32_t count);
    };
    struct Failures {
        Nanos since = 0;
        unsigned count = 0;
    };

    void challenge(Incoming& request, Nanos now, bool stale);
    /// When we issued it, if we did, and to that address.
    [[nodiscard]] std::optional<Nanos> issue_time(const std::string& nonce, const Ip& source) const;
    [[nodiscard]] Nanos locked_for(const std::string& name, const Ip& source, Nanos now) const;
    void note_failure(const std::string& name, const Ip& source, Nanos now);

    std::string realm_;
    const Directory& directory_;
    std::string key_;
    uint64_t nonces_issued_ = 0;
    std::unordered_map<std::string, Uses> uses_;
    std::unordered_map<std::string, Failures> failures_;
    std::unordered_map<std::string, Ip> last_good_source_;
};

}  // namespace iops::sip

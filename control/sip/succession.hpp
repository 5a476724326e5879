// Tells a request that the radio has delayed from a new one, so that an old word never undoes a later one.
//
// A client's own order shows in its CSeq, within one Call-ID, and in the nonces and counts that it authenticates with.
#pragma once

#include "control/sip/authenticator.hpp"

namespace iops::sip {

class Succession {
public:
    enum class Verdict {
        newest,
        overtaken,  ///< by a later request of the same client
        doubtful,   ///< its nonce is older than a later request's. A client that still means it will say it again.
    };

    /// `subject` is what the request decides: a user's ID, or nothing for the account's listening.
    Verdict judge(const Incoming& request, const Credentials& credentials, std::string_view subject);
    /// For a REGISTER. True if it is not a refresh, and so the handset may have started afresh (RFC 3261 10.2.4).
    bool registers_anew(const Incoming& request, const Credentials& credentials);
    void forget(const Account& account);

private:
    struct Mark {
        uint64_t nonce = 0;
        uint32_t count = 0;
        uint32_t sequence = 0;
        size_t call = 0;
    };

    static Mark mark_of(const Incoming& request, const Credentials& credentials);

    std::unordered_map<size_t, Mark> marks_;  ///< by a hash of the account and the subject
};

}  // namespace iops::sip

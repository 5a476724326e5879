// The answers to recent requests, for their retransmissions (RFC 3261 17.2.2).
//
// Sofia's server transactions would keep the whole request and the whole response, some 14 kB, for each of them.
#pragma once

#include <deque>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "common/clock.hpp"

namespace iops::sip {

struct Content {
    std::vector<std::string> headers{};  ///< whole lines, like "Expires: 60"
    std::string type{};
    std::string body{};
};

class Answers {
public:
    struct Answer {
        int status = 0;  ///< 0: it is being worked on
        std::string to_tag{};
        Content content{};
    };

    void begin(uint64_t key) { packed_[key]; }
    /// With no answer, it is as if the request had not come.
    void end(uint64_t key, const std::optional<Answer>& answer, Nanos now);
    [[nodiscard]] std::optional<Answer> find(uint64_t key) const;
    void forget_old(Nanos now);

private:
    std::unordered_map<uint64_t, std::string> packed_;
    std::deque<std::pair<Nanos, uint64_t>> by_age_;
    size_t bytes_ = 0;
};

}  // namespace iops::sip

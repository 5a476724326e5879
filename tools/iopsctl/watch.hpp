// What the commands that follow a stream have in common.
#pragma once

#include <ctime>

#include "tools/iopsctl/command.hpp"

namespace iops::ctl {

/// Ends a stream at --count, at --seconds, or on Ctrl-C.
class Watch {
public:
    /// Takes the two options out of `params`.
    explicit Watch(Json& params) {
        const Json own = {{"count", params["count"]}, {"seconds", params["seconds"]}};
        params.erase("count");
        params.erase("seconds");
        const Params given(own, {"count", "seconds"});
        left_ = given.number("count", 1, UINT64_MAX, UINT64_MAX);
        if (given.has("seconds"))
            deadline_ = monotonic_now() + static_cast<Nanos>(given.number("seconds", 1, 86400, 0)) * second;
    }

    [[nodiscard]] bool goes_on() const {
        return left_ != 0 && monotonic_now() < deadline_ && !Interruption::happened();
    }
    /// False when the count has been reached already.
    bool take() { return left_ != 0 && left_-- != 0; }

private:
    Interruption interruption_;
    uint64_t left_;
    Nanos deadline_ = INT64_MAX;
};

/// Local time of day, to the microsecond.
inline std::string time_of_day(Nanos since_epoch) {
    const time_t seconds = since_epoch / second;
    tm local{};
    localtime_r(&seconds, &local);
    return fmt::format("{:02}:{:02}:{:02}.{:06}", local.tm_hour, local.tm_min, local.tm_sec,
                       since_epoch % second / microsecond);
}

}  // namespace iops::ctl

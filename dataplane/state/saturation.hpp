// Telling when normal packets are not worth reading.
//
// When the normal queue is full and nearly every packet in it is another sender's, there is nobody to single out, and
// whatever comes next is shed. A port that can do that before the worker reads saves it most of the cost. Nor does a
// long queue help then: it only delays each packet until it has left the cache. So it is let down to a short one.
#pragma once

#include <algorithm>
#include <climits>

#include "dataplane/state/class_queue.hpp"

namespace iops {

class Saturation {
public:
    static constexpr unsigned all = UINT_MAX;

    /// How many more normal packets are wanted, after a turn that sent so many frames. While any wait for a bearer's
    /// lane, all are, since the next one may have nothing to wait for.
    unsigned wanted(const ClassQueue& queue, uint32_t limit, uint64_t sent) {
        if (!queue.is_even() || queue.active_lanes() != 1) return target_ = 0, all;
        if (target_ == 0 && queue.size() + sent < limit) return all;
        // It shortens by an eighth of what is sent, so that normal traffic is never shut out meanwhile.
        const auto shorter = static_cast<int64_t>(target_ != 0 ? target_ : limit) - static_cast<int64_t>(sent / 8);
        target_ = std::min(limit, static_cast<uint32_t>(std::max<int64_t>(shorter, shortest)));
        return target_ - std::min(target_, queue.size());
    }

private:
    static constexpr int64_t shortest = 256;

    uint32_t target_ = 0;  ///< 0: it is not saturated
};

}  // namespace iops

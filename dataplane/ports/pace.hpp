// How many frames one transmit queue sends in a slice of time, learnt from the sends themselves.
#pragma once

#include <algorithm>

#include "common/config/tuning.hpp"
#include "dataplane/state/port_io.hpp"

namespace iops {

class alignas(64) Pace {
public:
    /// The longest that an emergency packet should wait in the receive ring for a send to end.
    static constexpr Nanos slice = 50 * microsecond;

    /// A queue that sends a whole burst within the slice needs no bound.
    [[nodiscard]] unsigned frames() const { return frames_ < max_burst ? frames_ : PortIo::unpaced; }

    /// It moves in steps, because a single send may be long only for having been interrupted.
    void note(size_t sent, Nanos took) {
        if (took > slice) {
            frames_ = std::max(frames_ - frames_ / 4, least);
        } else if (took * frames_ < static_cast<Nanos>(sent) * (slice - slice / 8)) {
            frames_ = std::min(frames_ + frames_ / 8, most);
        }
    }

private:
    static constexpr unsigned least = 16;  ///< fewer would spend the time on system calls
    static constexpr unsigned most = 2 * max_burst;

    unsigned frames_ = most;
};

}  // namespace iops

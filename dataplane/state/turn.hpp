// What the stages may read, and none may change.
#pragma once

#include "dataplane/state/snapshot.hpp"

namespace iops {

/// True for one turn of one worker.
struct Turn {
    const Snapshot& snapshot;
    const table::Reader& table;
    Nanos now;
    unsigned worker;
    unsigned workers;

    [[nodiscard]] const ClassTuning& tuning(Priority priority) const {
        return snapshot.tuning.classes[index(priority)];
    }
    [[nodiscard]] bool is_too_old(Nanos arrived, Priority priority) const {
        return tuning(priority).max_age != 0 && now - arrived > tuning(priority).max_age;
    }
    /// This worker's part of a rate that all the workers share.
    [[nodiscard]] uint64_t share_of(uint32_t rate) const { return (rate + workers - 1) / workers; }
};

/// True for one burst from the SGi port.
struct Burst {
    bool bypass;         ///< nothing waits for that port, so private packets skip the class queues
    bool bearer_bypass;  ///< the same, for the bearers' port and their copies
    uint32_t raises;     ///< the table's count of raised classes when the burst began
    unsigned weight;     ///< what each packet adds to its user's and group's counters; 0 in a burst that is not sampled

    /// The transmit buffers that a bypass fills hold only this burst. So unless this is true, no earlier frame of a
    /// flow is in a lower class.
    [[nodiscard]] bool saw_a_raise(const Turn& turn) const { return raises % 2 != 0 || raises != turn.table.raises(); }
};

}  // namespace iops

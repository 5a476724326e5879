// Reading a DPDK queue until it is empty.
#pragma once

#include <rte_mbuf.h>

#include <span>

namespace iops {

/// Vector drivers give 32 or 64 frames a call however many wait, so only another number shows that no more do.
template <class Burst>
unsigned read_all(std::span<rte_mbuf*> frames, Burst burst) {
    constexpr unsigned vector_frames = 32;
    unsigned count = 0;
    while (count < frames.size()) {
        const unsigned more = burst(frames.subspan(count));
        count += more;
        if (more == 0 || more % vector_frames != 0) break;
    }
    return count;
}

}  // namespace iops

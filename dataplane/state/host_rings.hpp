// The rings that carry frames to and from the kernel, on a port that DPDK owns.
#pragma once

#include <rte_ring.h>

#include "common/config/tuning.hpp"
#include "common/handle.hpp"
#include "dataplane/packet/headers.hpp"
#include "dataplane/state/shaper.hpp"

namespace iops {

/// Carries frames between the workers and the main thread, which alone reads and writes the TAP.
class HostRings {
public:
    static constexpr unsigned slots = 512;

    HostRings();
    HostRings(const HostRings&) = delete;
    HostRings& operator=(const HostRings&) = delete;
    ~HostRings();

    [[nodiscard]] rte_ring* to_kernel() const { return to_kernel_.get(); }
    [[nodiscard]] rte_ring* from_kernel() const { return from_kernel_.get(); }

    /// Readable when `to_kernel` needs draining.
    [[nodiscard]] int doorbell() const { return doorbell_.get(); }
    /// Costs a system call only when the main thread has answered the last ring, not for each frame.
    void ring();
    /// Call it before draining, so that a frame added meanwhile rings again.
    void answer();

private:
    Handle<rte_ring, free> to_kernel_;
    Handle<rte_ring, free> from_kernel_;
    Fd doorbell_;
    std::atomic<bool> ringing_ = false;
};

/// Limits one direction of the slow path. Neighbour discovery has a rate and ring space of its own, so that a flood
/// of anything else cannot make us unreachable.
class HostLimits {
public:
    bool allow(const rte_mbuf* frame, const rte_ring* ring, uint64_t rate, Nanos now);

private:
    RateLimit neighbour_discovery_;
    RateLimit others_;
};

}  // namespace iops

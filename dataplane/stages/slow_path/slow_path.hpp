// The ways out for a packet that is not forwarded: to the kernel, or dropped with an ICMP error to its sender.
#pragma once

#include "dataplane/state/egress.hpp"
#include "dataplane/state/host_rings.hpp"

namespace iops {

class SlowPath {
public:
    /// It queues the kernel's frames and its own errors in `egress`.
    SlowPath(Egress& egress, Accounting& accounting) : egress_(egress), accounting_(accounting) {}

    /// Disposes of a frame that is no session traffic.
    void to_host(const Turn& turn, PortId port, rte_mbuf* frame);
    unsigned to_host(const Turn& turn, PortId port, std::span<rte_mbuf* const> frames) {
        for (rte_mbuf* frame : frames) to_host(turn, port, frame);
        return static_cast<unsigned>(frames.size());
    }
    /// Wakes the main thread if frames wait for the kernel. True if the kernel has frames for this worker to send.
    static bool poll_host(const Turn& turn);
    /// Takes those, and returns how many there were.
    unsigned from_host(const Turn& turn) { return from_host(turn, PortId::sgi) + from_host(turn, PortId::mb2u); }
    /// Drops the packet as ttl_expired or too_big. Its sender gets an error, unless the rate limit or the RFCs forbid
    /// one.
    void reject(const Turn& turn, rte_mbuf* packet, Drop why);

private:
    unsigned from_host(const Turn& turn, PortId port);
    template <class Address>
    void send_icmp_error(const Turn& turn, const rte_mbuf* packet, Drop why);

    Egress& egress_;
    Accounting& accounting_;
    RateLimit icmp_limit_;
    std::array<HostLimits, port_count> host_limits_;
};

}  // namespace iops

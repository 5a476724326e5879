// Our addresses on one port and the MACs of its next hops, from the configuration and the kernel.
#pragma once

#include <set>

#include "common/config.hpp"
#include "common/kernel_net.hpp"

namespace iops {

class NextHops {
public:
    struct Hop {
        std::optional<Mac> mac;  ///< the last one known: a lost ARP reply must not stop voice
        bool answering = false;
        Nanos asked = 0;
        Nanos wanted_since = monotonic_now();
    };

    NextHops(const KernelNet& kernel, const PortConfig& config) : kernel_(kernel), config_(config) {}

    /// Reads the kernel's tables afresh. `interface` holds our addresses; 0 means that there is none.
    void read(int interface);
    // Each of these also marks its next hop as wanted.
    std::optional<Mac> via_gateway(const Ip& destination);
    /// The destination's own MAC if it is on our subnet, or else the gateway's.
    std::optional<Mac> toward(const Ip& destination);
    /// Has the kernel resolve the wanted hops, and check again on those that it knows.
    void solicit(Nanos now);

    /// Ours in that family, on the destination's subnet if there is one.
    [[nodiscard]] std::optional<Ip> source_for(const Ip& destination) const;
    [[nodiscard]] const std::map<Ip, Hop>& hops() const { return hops_; }

private:
    std::optional<Mac> resolve(const Ip& neighbour);

    const KernelNet& kernel_;
    const PortConfig& config_;
    int interface_ = 0;
    std::vector<Prefix> addresses_;
    std::map<Ip, Neighbour> neighbours_;
    std::map<Ip, Hop> hops_;
    std::set<Ip> wanted_;
    bool warned_ = false;
};

}  // namespace iops

// Our addresses on one port and the MACs of its next hops, from the configuration and the kernel.
#pragma once

#include <algorithm>
#include <set>

#include "common/config/config.hpp"
#include "common/linux/kernel_net.hpp"

namespace iops {

class NextHops {
public:
    /// A neighbour usually answers within this.
    static constexpr Nanos patience = 200 * millisecond;

    struct Hop {
        int interface = 0;
        std::optional<Mac> mac;  ///< the last one known: a lost ARP reply must not stop voice
        bool answering = false;
        Nanos asked = 0;
        Nanos last_known = monotonic_now();
        bool silent = false;  ///< it has not answered, and has had its time
    };
    /// How a packet gets to a destination.
    struct Way {
        std::optional<Mac> next_hop;
        std::string obstacle{};  ///< why it may not arrive
    };

    NextHops(const KernelNet& kernel, const PortConfig& config) : kernel_(kernel), config_(config) {}

    /// Reads the kernel's tables afresh. `interface` holds our addresses; 0 means that there is none.
    void read(int interface);
    // Each of these also marks its next hop as wanted.
    Way via_gateway(const Ip& destination);
    /// By the destination's own MAC if it is on our subnet, or else by the gateway's.
    Way toward(const Ip& destination);
    /// Has the kernel resolve the wanted hops, and check again on those that it knows.
    void solicit(Nanos now);

    /// Ours in that family, on the destination's subnet if there is one. On the core's host the port needs none of
    /// its own: it sends from the address that the host would.
    [[nodiscard]] std::optional<Ip> source_for(const Ip& destination) const;
    [[nodiscard]] const std::map<Ip, Hop>& hops() const { return hops_; }
    /// Whether a hop has neither answered nor had its time.
    [[nodiscard]] bool is_resolving() const {
        return std::ranges::any_of(hops_, [](const auto& hop) { return !hop.second.answering && !hop.second.silent; });
    }
    /// The other end of the port's link, if `attach` made that.
    [[nodiscard]] const std::optional<KernelLink>& core_end() const { return core_end_; }

private:
    Way resolve(int interface, const Ip& neighbour);
    std::string obstacle_beyond_host(const Ip& destination);

    const KernelNet& kernel_;
    const PortConfig& config_;
    int interface_ = 0;
    std::optional<KernelLink> core_end_;
    std::vector<Prefix> addresses_;
    std::map<int, std::map<Ip, Neighbour>> neighbours_;  ///< by interface
    std::map<Ip, Hop> hops_;
    std::set<Ip> wanted_;
    bool warned_ = false;
};

}  // namespace iops

// What the filters of one TUN have to know of the host, and what can be wrong with a TUN that is attached.
#pragma once

#include "common/config/config.hpp"
#include "common/finding.hpp"
#include "common/linux/steering/filters.hpp"

namespace iops::steering {

struct Plan {
    /// Reads the kernel's tables. `link_to_forwarder` is the core's end of a core link, or what --via names.
    Plan(const KernelNet& kernel, KernelLink core_tun, KernelLink link_to_forwarder, const std::vector<Prefix>& pools);

    KernelLink tun;
    KernelLink link;
    std::optional<Mac> local_forwarder;  ///< the other end's MAC, for a core link
    std::vector<Prefix> subnets;         ///< all that the host sends into the TUN
    std::vector<Prefix> handsets;        ///< the parts of those that lie in pools
    std::vector<Prefix> elsewhere;       ///< the parts of those that it sends into another tunnel after all
    std::vector<Prefix> own;  ///< the host's addresses in pools, the core's among them, which must stay reachable

    [[nodiscard]] std::string digest() const;
    void check_pools(const std::vector<Prefix>& pools, Findings& found) const;
    /// For a TUN whose filters are in place.
    void check_path(const KernelNet& kernel, Findings& found) const;
};

/// The TUN, or nothing and a problem.
std::optional<KernelLink> find_tun(const KernelNet& kernel, const std::string& name, Findings& found);

/// What is wrong with the TUNs that `iopsctl attach` has joined to the link. It changes nothing.
/// Without the pools it cannot tell whether the filters are out of date.
Findings inspect(const KernelNet& kernel, const KernelLink& link, const std::optional<std::vector<Prefix>>& pools);

}  // namespace iops::steering

// Starting DPDK.
#pragma once

#include <string>
#include <vector>

#include "common/config/config.hpp"

namespace iops {

/// Uses hugepages if enough of them are free. Probes no device. `extra` arguments override ours.
///
/// There is no way to stop it: rte_eal_cleanup unmaps memory that DPDK's interrupt thread may still be using.
/// Nothing outlives the process anyway.
void start_eal(const Config& config, const std::vector<std::string>& extra);

}  // namespace iops

// Starting DPDK: its memory, and the cores that it may use.
#pragma once

#include <string>
#include <vector>

namespace iops {

/// The cores that this process may use.
std::vector<unsigned> allowed_cores();
/// Confines the calling thread, and those that it starts, to these cores.
void run_on(const std::vector<unsigned>& cores);

/// Uses hugepages if `bytes` of them are free. Probes no device. `extra` arguments override ours.
///
/// There is no way to stop it: rte_eal_cleanup unmaps memory that DPDK's interrupt thread may still be using.
/// Nothing outlives the process anyway.
void start_eal(size_t bytes, bool needs_pci, const std::vector<std::string>& extra);

}  // namespace iops

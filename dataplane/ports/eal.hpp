// Starting DPDK: its memory, and the cores that it may use.
#pragma once

#include <string>
#include <vector>

namespace iops {

/// The cores that this process may use.
std::vector<unsigned> allowed_cores();
/// Confines the calling thread, and those that it starts, to these cores.
void run_on(const std::vector<unsigned>& cores);

class Eal {
public:
    /// Uses hugepages if `bytes` of them are free. Probes no device. `extra` arguments override ours.
    Eal(size_t bytes, bool needs_pci, const std::vector<std::string>& extra);
    Eal(const Eal&) = delete;
    Eal& operator=(const Eal&) = delete;
    ~Eal();
};

}  // namespace iops

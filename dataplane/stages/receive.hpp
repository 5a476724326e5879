// The receive stage: reads a burst from one queue of a port.
#pragma once

#include "dataplane/stages/slow_path/slow_path.hpp"

namespace iops {

using RxBuffer = std::array<rte_mbuf*, max_burst>;

/// Returns the part of `buffer` that it has filled, with the port's VLAN tag removed.
std::span<rte_mbuf*> receive(const Turn& turn, PortId port, unsigned queue, RxBuffer& buffer, Accounting& accounting);
/// Leaves the SGi port's frames for other stations to the kernel (RFC 1812 5.3.4), and returns the rest.
std::span<rte_mbuf*> keep_own_frames(const Turn& turn, std::span<rte_mbuf*> packets, SlowPath& slow_path);

}  // namespace iops

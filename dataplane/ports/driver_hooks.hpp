// Mends for DPDK's drivers, put in at link time with the linker's --wrap. DPDK 22.11 to 25.11 need them all.
// check-hook fails the build if a driver no longer makes the call that is wrapped.
#pragma once

#include <functional>

namespace iops {

/// The memif driver unmaps a departed client's memory from its interrupt thread, under the workers' feet. It has
/// marked the link down by then, so it is enough that `wait` first lets every worker finish its turn.
void before_memif_unmaps(std::function<void()> wait);

/// From now on, no driver makes the calling thread wait for room to send. net_af_packet would sleep in poll(), and
/// net_af_xdp would repeat send() for as long as it is refused.
void keep_drivers_from_waiting();

}  // namespace iops

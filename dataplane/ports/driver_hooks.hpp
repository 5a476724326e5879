// Mends for two of DPDK 22.11's drivers, put in at link time with the linker's --wrap.
#pragma once

#include <functional>
#include <vector>

namespace iops {

/// The memif driver unmaps a departed client's memory from its interrupt thread, under the workers' feet. It has
/// marked the link down by then, so it is enough that `wait` first lets every worker finish its turn.
void before_memif_unmaps(std::function<void()> wait);

/// The AF_XDP sockets that the driver has made since the last call, in order. It is made to attach no XDP program
/// and to detach none: ours is tied to this process, so that a crash leaves nothing behind.
std::vector<int> take_new_xdp_sockets();

}  // namespace iops

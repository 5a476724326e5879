// How many packet buffers a port needs, and how large. `iopsctl doctor` sizes hugepages by it too.
#pragma once

#include "common/config/config.hpp"

namespace iops {

inline constexpr unsigned receive_descriptors = 2048;
inline constexpr unsigned transmit_descriptors = 512;  ///< few, because an emergency frame waits behind them all
inline constexpr unsigned pool_cache_size = 512;
/// An AF_XDP buffer is one page, less DPDK's and the kernel's headers.
inline constexpr unsigned max_xdp_mtu = 3400;

struct BufferPlan {
    unsigned count = 0;
    unsigned largest_packet = 0;  ///< the IP packet that one buffer must hold

    [[nodiscard]] size_t bytes() const { return size_t{count} * std::max(largest_packet + 640, 4096U); }
};

/// There is a buffer for every place where one can be. That is why normal traffic cannot use up what the raised
/// classes need, and why receiving never stops for want of one.
BufferPlan plan_buffers(const Config& config, PortId id);
/// The memory that DPDK needs for all the ports.
size_t dpdk_memory_bytes(const Config& config);

}  // namespace iops

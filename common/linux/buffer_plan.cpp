#include "common/linux/buffer_plan.hpp"

#include "bpf/maps.h"
#include "common/linux/kernel_net.hpp"

namespace iops {

BufferPlan plan_buffers(const Config& config, PortId id) {
    constexpr unsigned in_tx_buffers = 1536;
    constexpr unsigned with_main_thread = 2048;  // the rings to and from the kernel, and `explain`
    constexpr unsigned in_xdp_socket = IOPS_RING_FRAMES + transmit_descriptors;
    const PortConfig& port = *config.port(id);
    const auto workers = static_cast<unsigned>(std::max<size_t>(config.cores.size(), 1));
    const unsigned queued = id == PortId::sgi ? priority_count * config.tuning.queue_capacity : 0;
    const unsigned raised_queues = id == PortId::sgi && port.is_pci() ? 1 : 0;
    const unsigned in_rings = port.interface.empty()
                                  ? (workers + raised_queues) * receive_descriptors + workers * 2 * transmit_descriptors
                                  : receive_queues_of(port.interface) * in_xdp_socket;
    // A virtual device has no MTU of its own, so unless it is given one it passes on whatever arrives.
    const unsigned largest =
        !port.interface.empty() ? max_xdp_mtu : port.mtu.value_or(port.is_pci() ? default_mtu : max_mtu);
    return {workers * (queued + in_tx_buffers + 2 * pool_cache_size) + in_rings + with_main_thread, largest};
}

size_t dpdk_memory_bytes(const Config& config) {
    size_t bytes = size_t{32} << 20U;
    for (const PortId id : port_ids) {
        if (config.port(id) != nullptr) bytes += plan_buffers(config, id).bytes() * 9 / 8;
    }
    return bytes;
}

}  // namespace iops

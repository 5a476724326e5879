// One port's packet buffers.
#pragma once

#include <rte_mbuf.h>

#include <memory>
#include <span>

#include "common/handle.hpp"
#include "common/linux/buffer_plan.hpp"

namespace iops {

class BufferPool {
public:
    static constexpr unsigned page_bytes = 4096;

    enum class Kind {
        dma,    ///< for a device that reads the buffers itself
        xdp,    ///< one in each page, in one block, which AF_XDP registers with the kernel
        plain,  ///< for a driver that copies
    };

    /// With the pool's and the kernel's headers.
    static unsigned xdp_buffer_bytes(const BufferPlan& plan) {
        return plan.largest_packet <= default_mtu ? page_bytes / 2 : page_bytes;
    }

    BufferPool(const BufferPlan& plan, Kind kind, int numa_node);

    [[nodiscard]] rte_mempool* get() const { return pool_.get(); }
    /// Where all its buffers lie, unless they are for DMA.
    [[nodiscard]] std::span<uint8_t> block() const { return extent_; }

private:
    void* allocate_block(size_t bytes, const std::string& name, int numa_node);

    std::shared_ptr<const void> block_;
    std::span<uint8_t> extent_;
    Handle<rte_mempool, rte_mempool_free> pool_;
};

}  // namespace iops

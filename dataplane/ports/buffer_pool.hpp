// One port's packet buffers.
#pragma once

#include <rte_mbuf.h>

#include <memory>

#include "common/handle.hpp"
#include "common/linux/buffer_plan.hpp"

namespace iops {

class BufferPool {
public:
    enum class Kind {
        dma,    ///< for a device that reads the buffers itself
        xdp,    ///< one page each, in one block, which is what DPDK's AF_XDP driver registers with the kernel
        plain,  ///< for a driver that copies
    };

    BufferPool(const BufferPlan& plan, Kind kind, int numa_node);

    [[nodiscard]] rte_mempool* get() const { return pool_.get(); }

private:
    void* allocate_block(size_t bytes, const std::string& name, int numa_node);

    std::shared_ptr<const void> block_;
    Handle<rte_mempool, rte_mempool_free> pool_;
};

}  // namespace iops

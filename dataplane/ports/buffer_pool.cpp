#include "dataplane/ports/buffer_pool.hpp"

#include <rte_errno.h>
#include <rte_string_fns.h>
#include <sys/mman.h>

#include "common/error.hpp"

namespace iops {
namespace {

/// Room for two VLAN tags, the CRC and the copy loop's last chunk. Intel's drivers count it in whole kilobytes,
/// and turn to scattered receiving if a frame might not fit.
unsigned data_room(unsigned largest_packet) {
    return RTE_PKTMBUF_HEADROOM + std::max(RTE_ALIGN_CEIL(largest_packet + 64, 1024U), 2048U);
}

/// One buffer in each page, each a cache line further in than the last. At equal places they would all compete for the
/// same few sets of every cache.
int stagger(rte_mempool* pool, unsigned most, void* block, rte_iova_t address, size_t bytes,
            rte_mempool_populate_obj_cb_t* add, void* argument) {
    const size_t places = 1 + (BufferPool::page_bytes - pool->header_size - pool->elt_size) / RTE_CACHE_LINE_SIZE;
    const size_t count = std::min<size_t>(most, bytes / BufferPool::page_bytes);
    for (size_t i = 0; i < count; i++) {
        const size_t offset = i * BufferPool::page_bytes + i % places * RTE_CACHE_LINE_SIZE + pool->header_size;
        void* buffer = static_cast<char*>(block) + offset;
        add(pool, argument, buffer, address + offset);
        rte_mempool_ops_enqueue_bulk(pool, &buffer, 1);
    }
    return static_cast<int>(count);
}

bool use_staggering(rte_mempool* pool) {
    static const bool is_registered = [pool] {
        if (rte_mempool_set_ops_byname(pool, "ring_mp_mc", nullptr) != 0) return false;
        rte_mempool_ops operations = *rte_mempool_get_ops(pool->ops_index);
        rte_strlcpy(operations.name, "staggered", sizeof operations.name);
        operations.populate = stagger;
        return rte_mempool_register_ops(&operations) >= 0;
    }();
    return is_registered && rte_mempool_set_ops_byname(pool, "staggered", nullptr) == 0;
}

}  // namespace

BufferPool::BufferPool(const BufferPlan& plan, Kind kind, int numa_node) {
    static unsigned made = 0;
    const std::string name = fmt::format("buffers{}", made++);
    const auto require = [&](bool made_it) {
        if (made_it) return;
        throw Error(
            "there is no memory for {} packet buffers ({} MB): {}; add hugepages on the port's NUMA node, or "
            "lower dataplane.queue_capacity",
            plan.count, plan.bytes() >> 20U, rte_strerror(rte_errno));
    };
    if (kind == Kind::dma) {
        pool_.reset(rte_pktmbuf_pool_create(name.c_str(), plan.count, pool_cache_size, 0,
                                            static_cast<uint16_t>(data_room(plan.largest_packet)), numa_node));
        require(pool_ != nullptr);
        return;
    }

    const unsigned room = kind == Kind::xdp ? xdp_buffer_bytes(plan) - RTE_CACHE_LINE_SIZE - sizeof(rte_mbuf)
                                            : data_room(plan.largest_packet);
    // An odd number of cache lines between plain buffers spreads their first lines over all the cache's sets.
    pool_.reset(rte_mempool_create_empty(name.c_str(), plan.count, room + sizeof(rte_mbuf), pool_cache_size,
                                         sizeof(rte_pktmbuf_pool_private), numa_node,
                                         RTE_MEMPOOL_F_NO_SPREAD | RTE_MEMPOOL_F_NO_IOVA_CONTIG));
    require(pool_ != nullptr && (kind != Kind::xdp || use_staggering(get())));
    rte_pktmbuf_pool_private settings{
        .mbuf_data_room_size = static_cast<uint16_t>(room), .mbuf_priv_size = 0, .flags = 0};
    rte_pktmbuf_pool_init(get(), &settings);
    const size_t bytes = size_t{plan.count} *
                         (kind == Kind::xdp ? page_bytes : get()->header_size + get()->elt_size + get()->trailer_size);
    auto* block = static_cast<char*>(allocate_block(bytes, name, numa_node));
    require(block != nullptr && rte_mempool_populate_iova(get(), block, reinterpret_cast<uintptr_t>(block), bytes,
                                                          nullptr, nullptr) == static_cast<int>(plan.count));
    extent_ = {reinterpret_cast<uint8_t*>(block), bytes};
    rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
}

void* BufferPool::allocate_block(size_t bytes, const std::string& name, int numa_node) {
    const bool huge = rte_eal_has_hugepages() != 0;
    if (const auto* zone =
            huge ? rte_memzone_reserve_aligned(name.c_str(), bytes, numa_node, 0, page_bytes) : nullptr) {
        block_ = std::shared_ptr<const rte_memzone>(zone, rte_memzone_free);
        return zone->addr;
    }
    // Unlike the memory that DPDK maps without hugepages, this can be given transparent ones.
    void* block = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) return nullptr;
    madvise(block, bytes, MADV_HUGEPAGE);
    block_ = std::shared_ptr<void>(block, [bytes](void* mapped) { munmap(mapped, bytes); });
    return block;
}

}  // namespace iops

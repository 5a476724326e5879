// One queue of a kernel interface, as an AF_XDP socket whose frames are the buffers of a DPDK pool.
//
// DPDK's own driver for this waits in the kernel until all that it was given has left, which one slow link can make
// for ever. This never waits.
#pragma once

#include <xdp/xsk.h>

#include <span>

#include "bpf/maps.h"
#include "dataplane/ports/buffer_pool.hpp"
#include "dataplane/state/counters.hpp"

namespace iops {

/// A pool's memory as the kernel knows it. All the sockets of a port share it.
class XdpMemory {
public:
    /// Throws Error.
    explicit XdpMemory(const BufferPool& pool);
    XdpMemory(const XdpMemory&) = delete;
    XdpMemory& operator=(const XdpMemory&) = delete;
    ~XdpMemory() { xsk_umem__delete(umem_); }

    [[nodiscard]] xsk_umem* get() const { return umem_; }

private:
    friend class XdpSocket;

    xsk_umem* umem_ = nullptr;
    xsk_ring_prod first_fill_{};  ///< libxdp passes these two on to the first socket
    xsk_ring_cons first_completion_{};
};

/// One worker reads it and writes it.
class alignas(64) XdpSocket {
public:
    /// Throws Error. `copies` rules out zero-copy.
    XdpSocket(const std::string& interface, unsigned queue, const BufferPool& pool, XdpMemory& memory,
              iops_ring_state& shared, bool copies);

    unsigned receive(std::span<rte_mbuf*> frames);
    unsigned transmit(std::span<rte_mbuf*> frames);
    void expect_normal(unsigned most);
    /// Whether it holds frames that the kernel would not take. `receive` offers them again.
    [[nodiscard]] bool is_held_up() const { return held_up_; }

    // For any thread.
    [[nodiscard]] int fd() const { return fd_; }
    [[nodiscard]] bool copies() const { return copies_; }
    [[nodiscard]] uint64_t missed() const;
    [[nodiscard]] uint64_t unsent() const { return unsent_.get(); }

private:
    [[nodiscard]] rte_mbuf* buffer_at(uint64_t address) const;
    [[nodiscard]] uint64_t address_of(const rte_mbuf* buffer) const;
    void refill();
    void report_progress();
    void kick();
    void collect_sent();

    uint8_t* const base_;
    rte_mempool* const pool_;
    iops_ring_state& shared_;
    xsk_ring_cons receive_{};
    xsk_ring_prod fill_{};
    xsk_ring_prod transmit_{};
    xsk_ring_cons completion_{};
    Handle<xsk_socket, xsk_socket__delete> socket_;
    int fd_ = -1;
    unsigned unfilled_ = IOPS_RING_FRAMES;
    unsigned unreported_ = 0;
    unsigned in_flight_ = 0;
    bool copies_ = true;
    bool held_up_ = false;
    Counter unsent_;
};

}  // namespace iops

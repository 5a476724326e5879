// An open port of either kind: a DPDK device, or AF_XDP on a kernel interface.
#pragma once

#include <rte_cycles.h>

#include "dataplane/ports/buffer_pool.hpp"
#include "dataplane/ports/interface_outlet.hpp"
#include "dataplane/ports/pace.hpp"
#include "dataplane/ports/protection.hpp"

namespace iops {

/// What a port has lost outside the workers' sight.
struct PortLosses {
    uint64_t missed = 0;                          ///< received, but with nowhere to go
    uint64_t unsent = 0;                          ///< handed to the kernel, and dropped there
    std::array<uint64_t, priority_count> shed{};  ///< by the XDP program

    PortLosses operator+(PortLosses other) const {
        other.missed += missed;
        other.unsent += unsent;
        for (size_t i = 0; i < shed.size(); i++) other.shed[i] += shed[i];
        return other;
    }
};

class Port : public PortIo {
public:
    unsigned receive(unsigned queue, std::span<rte_mbuf*> frames) final;
    unsigned transmit(unsigned queue, std::span<rte_mbuf*> frames) final;
    [[nodiscard]] unsigned pace(unsigned queue) const final { return paces_[queue].frames(); }
    [[nodiscard]] bool is_up() const override { return up_.load(std::memory_order_relaxed); }
    [[nodiscard]] rte_mempool* pool() const final { return pool_->get(); }

    // The rest is for the main thread.
    [[nodiscard]] virtual unsigned transmit_queues() const = 0;
    [[nodiscard]] virtual std::string_view driver() const = 0;
    [[nodiscard]] virtual PortLosses losses() const = 0;
    /// A memif link is down until a client comes, which is no fault.
    [[nodiscard]] virtual bool waits_for_peer() const { return false; }
    virtual void protect(const Raised& raised) = 0;
    [[nodiscard]] const Protection& protection() const { return protection_; }
    [[nodiscard]] unsigned largest_packet() const { return plan_.largest_packet; }
    void set_up(bool up) { up_.store(up, std::memory_order_relaxed); }

protected:
    Port(const BufferPlan& plan, InterfaceOutlet& outlet) : plan_(plan), outlet_(outlet) {}

    /// Neither may ever wait.
    virtual unsigned read(unsigned queue, std::span<rte_mbuf*> frames) = 0;
    virtual unsigned write(unsigned queue, std::span<rte_mbuf*> frames) = 0;

    BufferPlan plan_;
    std::optional<BufferPool> pool_;
    Protection protection_;

private:
    unsigned write_or_divert(unsigned queue, std::span<rte_mbuf*> frames);

    InterfaceOutlet& outlet_;
    const double nanos_per_cycle_ = 1e9 / static_cast<double>(rte_get_tsc_hz());
    std::atomic<bool> up_ = true;
    std::array<Pace, max_workers> paces_;
};

}  // namespace iops

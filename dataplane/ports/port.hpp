// An open port: its buffers, its DPDK devices and, on a kernel interface, its XDP program.
#pragma once

#include "dataplane/ports/buffer_pool.hpp"
#include "dataplane/ports/device.hpp"
#include "dataplane/ports/interface_outlet.hpp"
#include "dataplane/ports/xdp.hpp"
#include "dataplane/state/port_io.hpp"

namespace iops {

class Port final : public PortIo {
public:
    /// Opens and starts it. `link` is the kernel's interface, for a port that has `interface`. Throws Error.
    Port(const Config& config, PortId id, const std::optional<KernelLink>& link, InterfaceOutlet& outlet);

    [[nodiscard]] unsigned receive_queues() const override { return static_cast<unsigned>(receiving_.size()); }
    unsigned receive(unsigned queue, std::span<rte_mbuf*> frames) override;
    unsigned transmit(unsigned queue, std::span<rte_mbuf*> frames) override;
    [[nodiscard]] bool is_up() const override;
    [[nodiscard]] rte_mempool* pool() const override { return pool_->get(); }
    void reclaim(unsigned queue) override;
    [[nodiscard]] int wake_fd(unsigned queue) const override { return queue < sockets_.size() ? sockets_[queue] : -1; }

    [[nodiscard]] unsigned transmit_queues() const { return static_cast<unsigned>(transmitting_.size()); }
    [[nodiscard]] const Device& device() const { return *devices_.front(); }
    /// Null for a `device`.
    [[nodiscard]] XdpProgram* xdp() { return xdp_ ? &*xdp_ : nullptr; }
    [[nodiscard]] unsigned largest_packet() const { return plan_.largest_packet; }
    /// A memif link is down until a client comes, which is no fault.
    [[nodiscard]] bool waits_for_peer() const { return is_memif_; }
    [[nodiscard]] uint64_t missed() const;
    void set_up(bool up) { up_.store(up, std::memory_order_relaxed); }

private:
    struct Queue {
        uint16_t device;
        uint16_t number;
    };

    void open_device(const PortConfig& config, Device::Wishes wishes);
    void open_interface(const Config& config, PortId id, const KernelLink& link);
    void add(std::unique_ptr<Device> device, const Device::Wishes& wishes);
    static unsigned send(const Queue& to, std::span<rte_mbuf*> frames);

    InterfaceOutlet& outlet_;
    BufferPlan plan_;
    std::optional<BufferPool> pool_;
    std::optional<XdpProgram> xdp_;
    std::vector<std::unique_ptr<Device>> devices_;
    std::vector<Queue> receiving_;
    std::vector<Queue> transmitting_;
    std::vector<int> sockets_;
    bool is_memif_ = false;
    std::atomic<bool> up_ = true;
};

}  // namespace iops

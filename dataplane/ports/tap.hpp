// The main thread's side of the slow path: a TAP that gives the kernel our addresses on a port that DPDK owns.
#pragma once

#include "common/linux/event_loop.hpp"
#include "common/linux/kernel_net.hpp"
#include "dataplane/state/host_rings.hpp"

namespace iops {

class Tap {
public:
    /// `wake` rouses the workers when there is a frame for them.
    Tap(EventLoop& loop, const KernelNet& kernel, const PortConfig& config, const Mac& mac, std::function<void()> wake);
    Tap(const Tap&) = delete;
    Tap& operator=(const Tap&) = delete;
    ~Tap();

    /// Starts carrying frames for a port, or, given null, stops. The TAP itself outlives a reset of the port.
    std::shared_ptr<HostRings> connect(rte_mempool* pool);
    void set_rate(uint32_t frames_per_second) { rate_ = frames_per_second; }

    /// The kernel's frames that were over the rate, or that found the port closed.
    [[nodiscard]] uint64_t dropped() const { return dropped_; }

private:
    void deliver();
    void collect();

    EventLoop& loop_;
    Fd tap_;
    std::function<void()> wake_;
    rte_mempool* pool_ = nullptr;
    std::shared_ptr<HostRings> rings_;
    HostLimits limits_;
    uint32_t rate_ = 0;
    uint64_t dropped_ = 0;
};

}  // namespace iops

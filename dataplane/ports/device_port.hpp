// A port with `device`, which a DPDK driver runs.
#pragma once

#include "dataplane/ports/device.hpp"
#include "dataplane/ports/port.hpp"
#include "dataplane/ports/raised_queue.hpp"

namespace iops {

class DevicePort final : public Port {
public:
    /// Opens and starts it. Throws Error.
    DevicePort(const Config& config, PortId id, InterfaceOutlet& outlet);

    [[nodiscard]] unsigned receive_queues() const override { return device_->receive_queues(); }
    [[nodiscard]] bool is_up() const override;
    [[nodiscard]] unsigned transmit_queues() const override { return device_->transmit_queues(); }
    [[nodiscard]] std::string_view driver() const override { return device_->driver(); }
    [[nodiscard]] PortLosses losses() const override { return {.missed = device_->missed()}; }
    [[nodiscard]] bool waits_for_peer() const override { return is_memif_; }
    void protect(const Raised& raised) override;

    [[nodiscard]] Device& device() { return *device_; }

private:
    unsigned read(unsigned queue, std::span<rte_mbuf*> frames) override;
    unsigned write(unsigned queue, std::span<rte_mbuf*> frames) override;
    [[nodiscard]] unsigned read_queue(unsigned queue, std::span<rte_mbuf*> frames) const;

    bool is_memif_;
    std::optional<Device> device_;
    std::optional<RaisedQueue> raised_queue_;
};

}  // namespace iops

// One DPDK Ethernet device, from probing it to removing it.
#pragma once

#include <rte_ethdev.h>

#include <atomic>
#include <functional>
#include <optional>

#include "common/config/config.hpp"

namespace iops {

class Device {
public:
    struct Wishes {
        unsigned queues = 1;
        bool queues_insisted = false;  ///< also on a NIC that would not keep a sender's fragments in order
        std::optional<unsigned> mtu;
        std::optional<Mac> mac;
        bool udp_offload = false;
        uint16_t vlan = 0;
        bool kernel_owned = false;  ///< AF_XDP: the kernel looks after the NIC
    };

    /// Probes the device that DPDK's `arguments` describe. Both this and `start` throw Error.
    explicit Device(const std::string& arguments);
    Device(const Device&) = delete;
    Device& operator=(const Device&) = delete;
    ~Device();

    /// Asks for all the wishes, and goes on without those that the device does not support.
    void start(const Wishes& wishes, rte_mempool* pool);

    [[nodiscard]] uint16_t id() const { return id_; }
    [[nodiscard]] std::string_view driver() const { return info_.driver_name; }
    [[nodiscard]] uint16_t receive_queues() const { return receive_queues_; }
    [[nodiscard]] uint16_t transmit_queues() const { return transmit_queues_; }
    [[nodiscard]] bool offloads_udp() const { return offloads_udp_; }
    [[nodiscard]] Mac mac() const;
    [[nodiscard]] bool link_is_up() const;
    /// Frames that the device lost before we could read them.
    [[nodiscard]] uint64_t missed() const;
    /// The device was reset or removed, and must be opened again.
    [[nodiscard]] bool is_lost() const { return lost_; }

private:
    void configure(const Wishes& wishes);
    void set_up_queues(const Wishes& wishes, rte_mempool* pool);
    void open_filters(const Wishes& wishes);
    void require(int result, std::string_view action) const;
    static int on_lost(uint16_t port, rte_eth_event_type event, void* self, void* detail);

    std::string name_;
    uint16_t id_ = 0;
    rte_eth_dev_info info_{};
    uint16_t receive_queues_ = 0;
    uint16_t transmit_queues_ = 0;
    bool offloads_udp_ = false;
    std::atomic<bool> lost_ = false;
};

}  // namespace iops

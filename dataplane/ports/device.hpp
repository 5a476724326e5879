// One DPDK Ethernet device, from probing it to removing it.
#pragma once

#include <rte_ethdev.h>

#include <atomic>
#include <functional>
#include <optional>

#include "common/config/config.hpp"
#include "dataplane/ports/rss_key.hpp"

namespace iops {

class Device {
public:
    struct Wishes {
        unsigned queues = 1;
        bool queues_insisted = false;  ///< also on a NIC that would not keep a sender's fragments in order
        bool raised_queue = false;     ///< one more receive queue, which gets only what rules send there
        std::optional<unsigned> mtu;
        std::optional<Mac> mac;
        bool udp_offload = false;
        uint16_t vlan = 0;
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
    /// Without the raised queue, which has this number.
    [[nodiscard]] uint16_t receive_queues() const { return receive_queues_; }
    [[nodiscard]] bool has_raised_queue() const { return has_raised_queue_; }
    /// It depends on another driver, that of its physical function.
    [[nodiscard]] bool is_virtual_function() const { return driver().ends_with("_vf") || driver() == "net_iavf"; }
    [[nodiscard]] uint16_t transmit_queues() const { return transmit_queues_; }
    [[nodiscard]] bool offloads_udp() const { return offloads_udp_; }
    [[nodiscard]] Mac mac() const;
    [[nodiscard]] bool link_is_up() const;
    /// A virtual function that is not trusted is told that it gets all multicast, but gets only what it names here.
    /// False if it has no room for them all.
    bool take_multicast(const std::vector<Mac>& macs) const;  // NOLINT(modernize-use-nodiscard)
    /// ixgbe's and igb's virtual functions have no such counter.
    [[nodiscard]] bool counts_missed() const { return !driver().ends_with("_vf"); }
    /// Frames that the device lost before we could read them.
    [[nodiscard]] uint64_t missed() const;
    /// The device was reset or removed, and must be opened again.
    [[nodiscard]] bool is_lost() const { return lost_; }

private:
    void configure(const Wishes& wishes);
    void set_up_queues(rte_mempool* pool);
    void open_filters(const Wishes& wishes);
    void require(int result, std::string_view action) const;
    static int on_lost(uint16_t port, rte_eth_event_type event, void* self, void* detail);

    std::string name_;
    uint16_t id_ = 0;
    rte_eth_dev_info info_{};
    uint16_t receive_queues_ = 0;
    uint16_t transmit_queues_ = 0;
    bool has_raised_queue_ = false;
    bool offloads_udp_ = false;
    RssKey rss_key_{};
    std::atomic<bool> lost_ = false;
};

}  // namespace iops

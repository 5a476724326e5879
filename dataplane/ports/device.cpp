#include "dataplane/ports/device.hpp"

#include <rte_bus_vdev.h>
#include <rte_dev.h>

#include "common/error.hpp"
#include "common/linux/buffer_plan.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "dataplane/ports/rss.hpp"

namespace iops {
namespace {

constexpr std::array losing_events{RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV};

/// The drivers that take rules on an address. Of igb's NICs only the 82576 does, and it alone has 16 queues.
bool steers_by_address(const rte_eth_dev_info& info) {
    const std::string_view driver = info.driver_name;
    return driver == "net_i40e" || driver == "net_ice" || driver == "net_iavf" || driver == "net_ixgbe" ||
           driver.starts_with("mlx5") || (driver == "net_e1000_igb" && info.max_rx_queues == 16);
}

rte_ether_addr ether_address(const Mac& mac) {
    rte_ether_addr address{};
    std::ranges::copy(mac.bytes, address.addr_bytes);
    return address;
}

/// Later releases of rte_dev_probe refuse 128 characters or more, which a virtual device's paths soon reach.
int probe(const std::string& name, const std::string& arguments) {
    if (name.starts_with("net_"))
        return rte_vdev_init(name.c_str(), arguments.c_str() + std::min(name.size() + 1, arguments.size()));
    const int result = rte_dev_probe(arguments.c_str());
    if (result == -E2BIG) throw Error("this DPDK takes 127 characters at most for a NIC, not {}", quote(arguments));
    return result;
}

}  // namespace

Device::Device(const std::string& arguments) : name_(arguments.substr(0, arguments.find(','))) {
    const int probed = probe(name_, arguments);
    rte_dev_iterator matches;
    id_ = RTE_MAX_ETHPORTS;
    if (rte_eth_iterator_init(&matches, name_.c_str()) == 0) {
        id_ = rte_eth_iterator_next(&matches);
        rte_eth_iterator_cleanup(&matches);
    }
    if (id_ == RTE_MAX_ETHPORTS) {
        throw Error(Fault::unavailable, "DPDK cannot open the device {}{}; `iopsctl doctor` checks its driver binding",
                    quote(arguments), probed < -1 ? " (" + errno_text(-probed) + ")" : "");
    }
    require(rte_eth_dev_info_get(id_, &info_), "describe");
    for (const auto event : losing_events) rte_eth_dev_callback_register(id_, event, on_lost, this);
}

Device::~Device() {
    for (const auto event : losing_events) {
        while (rte_eth_dev_callback_unregister(id_, event, on_lost, this) == -EAGAIN) rte_delay_us_sleep(100);
    }
    rte_eth_dev_stop(id_);
    rte_eth_dev_close(id_);
    rte_dev_remove(info_.device);
}

int Device::on_lost(uint16_t /*port*/, rte_eth_event_type /*event*/, void* self, void* /*detail*/) {
    static_cast<Device*>(self)->lost_ = true;
    return 0;
}

void Device::start(const Wishes& wishes, rte_mempool* pool) {
    configure(wishes);
    set_up_queues(pool);
    if (wishes.mac && *wishes.mac != mac()) {
        rte_ether_addr address = ether_address(*wishes.mac);
        if (rte_eth_dev_default_mac_addr_set(id_, &address) != 0) rte_eth_promiscuous_enable(id_);
    }
    require(rte_eth_dev_start(id_), "start");
    open_filters(wishes);
    if ((receive_queues_ > 1 || has_raised_queue_) && !name_.starts_with("net_")) finish_rss(id_, receive_queues_);
}

void Device::configure(const Wishes& wishes) {
    rte_eth_conf conf{};
    const auto queues = static_cast<uint16_t>(wishes.queues);
    transmit_queues_ = std::min(queues, info_.max_tx_queues);
    receive_queues_ = std::min(queues, info_.max_rx_queues);
    if (driver() == "net_pcap") {
        receive_queues_ = info_.max_rx_queues;  // one for each file or interface, and all must be read
    } else if (receive_queues_ > 1 && !name_.starts_with("net_") &&
               !plan_rss(info_, wishes.queues_insisted, rss_key_, conf)) {
        log::warning("{} cannot spread packets by address alone, so one worker reads them all", name_);
        receive_queues_ = 1;
    }
    has_raised_queue_ = wishes.raised_queue && steers_by_address(info_) && receive_queues_ < info_.max_rx_queues;

    // Fast freeing is safe: every frame that we send is one unshared buffer from this port's own pool.
    const uint64_t wanted = RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE | (wishes.udp_offload ? RTE_ETH_TX_OFFLOAD_UDP_CKSUM : 0);
    conf.txmode.offloads = wanted & info_.tx_offload_capa;
    offloads_udp_ = (conf.txmode.offloads & RTE_ETH_TX_OFFLOAD_UDP_CKSUM) != 0;
    conf.intr_conf.rmv = (*info_.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0 ? 1 : 0;
    conf.rxmode.mtu = wishes.mtu.value_or(default_mtu);
    if (name_.starts_with("net_") && conf.rxmode.mtu > default_mtu) conf.rxmode.mtu = 0;  // most claim no more
    if (conf.rxmode.mtu > info_.max_mtu) throw Error("{} takes an MTU of {} at most", name_, info_.max_mtu);
    require(rte_eth_dev_configure(id_, receive_queues_ + (has_raised_queue_ ? 1 : 0), transmit_queues_, &conf),
            "configure");
    // i40e and ice take an MTU only while stopped. Virtual devices may refuse it, and work all the same.
    if (wishes.mtu) rte_eth_dev_set_mtu(id_, static_cast<uint16_t>(*wishes.mtu));
}

void Device::set_up_queues(rte_mempool* pool) {
    uint16_t receive_size = receive_descriptors;
    uint16_t transmit_size = transmit_descriptors;
    require(rte_eth_dev_adjust_nb_rx_tx_desc(id_, &receive_size, &transmit_size), "size the rings of");
    const auto node = static_cast<unsigned>(rte_eth_dev_socket_id(id_));
    const int all_queues = receive_queues_ + (has_raised_queue_ ? 1 : 0);
    rte_eth_rxconf conf = info_.default_rxconf;
    if (all_queues > 1) conf.rx_drop_en = 1;  // on Intel's older NICs, a full queue would block the others
    for (uint16_t queue = 0; queue < all_queues; queue++) {
        require(rte_eth_rx_queue_setup(id_, queue, receive_size, node, &conf, pool), "set up a receive queue of");
    }
    for (uint16_t queue = 0; queue < transmit_queues_; queue++) {
        require(rte_eth_tx_queue_setup(id_, queue, transmit_size, node, nullptr), "set up a transmit queue of");
    }
}

void Device::open_filters(const Wishes& wishes) {
    // Virtual devices deliver everything anyway, and refuse both.
    if (rte_eth_allmulticast_enable(id_) != 0 && rte_eth_promiscuous_enable(id_) != 0 && !name_.starts_with("net_")) {
        log::warning("{} takes no multicast, so group packets may never arrive; for a VF, set `trust on`", name_);
    }
    if (wishes.vlan != 0 && (info_.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER) != 0) {
        // A VF, or mlx5, passes only the tags that are in its filter.
        rte_eth_dev_set_vlan_offload(id_, RTE_ETH_VLAN_FILTER_OFFLOAD);
        rte_eth_dev_vlan_filter(id_, wishes.vlan, 1);
    }
}

bool Device::take_multicast(const std::vector<Mac>& macs) const {
    const size_t most = driver() == "net_iavf" ? 64 : 30;  // the others pass over any more without a word
    std::vector<rte_ether_addr> addresses;
    for (const Mac& mac : std::span(macs).first(std::min(macs.size(), most))) addresses.push_back(ether_address(mac));
    return rte_eth_dev_set_mc_addr_list(id_, addresses.data(), static_cast<uint32_t>(addresses.size())) == 0 &&
           macs.size() <= most;
}

Mac Device::mac() const {
    rte_ether_addr address{};
    rte_eth_macaddr_get(id_, &address);
    return {std::to_array(address.addr_bytes)};
}

bool Device::link_is_up() const {
    rte_eth_link link{};
    const int result = rte_eth_link_get_nowait(id_, &link);
    return result == -ENOTSUP || (result == 0 && link.link_status == RTE_ETH_LINK_UP);
}

uint64_t Device::missed() const {
    rte_eth_stats stats{};
    return rte_eth_stats_get(id_, &stats) == 0 ? stats.imissed + stats.ierrors : 0;
}

void Device::require(int result, std::string_view action) const {
    if (result < 0) throw Error(Fault::unavailable, "cannot {} {}: {}", action, name_, errno_text(-result));
}

}  // namespace iops

#include "dataplane/ports/rss.hpp"

#include <rte_flow.h>

#include <array>
#include <string_view>
#include <vector>

#include "common/log.hpp"

namespace iops {
namespace {

bool is_i40e(const rte_eth_dev_info& info) {
    return std::string_view(info.driver_name) == "net_i40e";
}

bool hash_by_source(uint16_t port, rte_flow_item_type network, rte_flow_item_type transport, uint64_t packet_types) {
    std::array<rte_flow_item, 4> pattern{};
    pattern[0].type = RTE_FLOW_ITEM_TYPE_ETH;
    pattern[1].type = network;
    pattern[2].type = transport;
    rte_flow_action_rss rss{};
    rss.types = packet_types | RTE_ETH_RSS_L3_SRC_ONLY;
    const std::array<rte_flow_action, 2> actions{
        {{RTE_FLOW_ACTION_TYPE_RSS, &rss}, {RTE_FLOW_ACTION_TYPE_END, nullptr}}};
    rte_flow_attr attributes{};
    attributes.ingress = 1;
    rte_flow_error error{};
    return rte_flow_create(port, &attributes, pattern.data(), actions.data(), &error) != nullptr;
}

/// i40e hashes each packet type by its own fields, and UDP and TCP by their ports unless a rule says otherwise.
bool hash_every_type_by_source(uint16_t port) {
    constexpr auto v4 = RTE_FLOW_ITEM_TYPE_IPV4;
    constexpr auto v6 = RTE_FLOW_ITEM_TYPE_IPV6;
    constexpr auto none = RTE_FLOW_ITEM_TYPE_END;
    return hash_by_source(port, v4, none, RTE_ETH_RSS_FRAG_IPV4) &&
           hash_by_source(port, v4, none, RTE_ETH_RSS_NONFRAG_IPV4_OTHER) &&
           hash_by_source(port, v4, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV4_UDP) &&
           hash_by_source(port, v4, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV4_TCP) &&
           hash_by_source(port, v6, none, RTE_ETH_RSS_FRAG_IPV6) &&
           hash_by_source(port, v6, none, RTE_ETH_RSS_NONFRAG_IPV6_OTHER) &&
           hash_by_source(port, v6, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV6_UDP) &&
           hash_by_source(port, v6, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV6_TCP);
}

}  // namespace

bool plan_rss(const rte_eth_dev_info& info, bool insisted, RssKey& key, rte_eth_conf& conf) {
    // ixgbe and mlx5 hash every IP packet by its addresses under RTE_ETH_RSS_IPV4. ice leaves fragments out of that,
    // and its rule for fragments adds their IP ID. iavf is the VF of ice and of i40e.
    const std::string_view driver = info.driver_name;
    const bool by_address =
        (info.flow_type_rss_offloads & RTE_ETH_RSS_IPV4) != 0 && !driver.starts_with("net_ice") && driver != "net_iavf";
    const uint64_t types = RTE_ETH_RSS_IP & info.flow_type_rss_offloads;
    if (!by_address && !is_i40e(info) && !insisted) return false;
    if (types == 0) return true;
    conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    conf.rx_adv_conf.rss_conf.rss_hf = types;
    if (by_address && std::has_single_bit(info.reta_size) && info.hash_key_size <= key.size()) {
        key = source_only_key(info.reta_size);
        conf.rx_adv_conf.rss_conf.rss_key = key.data();
        conf.rx_adv_conf.rss_conf.rss_key_len = info.hash_key_size;
    }
    return true;
}

void finish_rss(uint16_t port, unsigned queues) {
    rte_eth_dev_info info{};
    if (rte_eth_dev_info_get(port, &info) != 0) return;  // some tables have their size only now
    if (queues > 1 && is_i40e(info) && !hash_every_type_by_source(port)) {
        log::warning("the NIC refused to hash by source address, so one worker reads all packets");
        rte_flow_error error{};
        rte_flow_flush(port, &error);
        queues = 1;  // it will not turn hashing off again
    }
    std::vector<rte_eth_rss_reta_entry64> table((info.reta_size + RTE_ETH_RETA_GROUP_SIZE - 1) /
                                                RTE_ETH_RETA_GROUP_SIZE);
    for (unsigned at = 0; at < info.reta_size; at++) {
        rte_eth_rss_reta_entry64& group = table[at / RTE_ETH_RETA_GROUP_SIZE];
        group.mask |= uint64_t{1} << at % RTE_ETH_RETA_GROUP_SIZE;
        group.reta[at % RTE_ETH_RETA_GROUP_SIZE] = static_cast<uint16_t>(queue_at(at, queues));
    }
    if (rte_eth_dev_rss_reta_update(port, table.data(), info.reta_size) != 0 && queues > 1)
        log::warning("the NIC keeps its own table of queues, so it may spread packets unevenly");
}

}  // namespace iops

#include "dataplane/ports/rss.hpp"

#include <rte_flow.h>

#include <array>
#include <string_view>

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

}  // namespace

bool plan_rss(const rte_eth_dev_info& info, bool insisted, rte_eth_conf& conf) {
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
    return true;
}

void finish_rss(uint16_t port, const rte_eth_dev_info& info) {
    // i40e hashes each packet type by its own fields, and UDP and TCP by their ports unless a rule says otherwise.
    if (!is_i40e(info)) return;
    constexpr auto v4 = RTE_FLOW_ITEM_TYPE_IPV4;
    constexpr auto v6 = RTE_FLOW_ITEM_TYPE_IPV6;
    constexpr auto none = RTE_FLOW_ITEM_TYPE_END;
    if (hash_by_source(port, v4, none, RTE_ETH_RSS_FRAG_IPV4) &&
        hash_by_source(port, v4, none, RTE_ETH_RSS_NONFRAG_IPV4_OTHER) &&
        hash_by_source(port, v4, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV4_UDP) &&
        hash_by_source(port, v4, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV4_TCP) &&
        hash_by_source(port, v6, none, RTE_ETH_RSS_FRAG_IPV6) &&
        hash_by_source(port, v6, none, RTE_ETH_RSS_NONFRAG_IPV6_OTHER) &&
        hash_by_source(port, v6, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV6_UDP) &&
        hash_by_source(port, v6, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV6_TCP)) {
        return;
    }
    log::warning("the NIC refused to hash by source address, so one worker reads all packets");
    rte_flow_error error{};
    rte_flow_flush(port, &error);
    rte_eth_rss_conf off{};
    rte_eth_dev_rss_hash_update(port, &off);
}

}  // namespace iops

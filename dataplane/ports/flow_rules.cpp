#include "dataplane/ports/flow_rules.hpp"

#include <rte_errno.h>
#include <rte_flow.h>

#include <algorithm>

#include "common/error.hpp"

namespace iops {
namespace {

/// An item's `spec` and `mask`, which match on one of the header's two addresses.
template <class Item>
std::array<Item, 2> match(RaisedQueue::Side side, const Prefix& prefix) {
    const Ip ones = prefix.address.is_v4() ? Ip(Ip4{~0U}) : Ip(Ip6{~0ULL, ~0ULL});
    const std::array values{prefix.address, Prefix{ones, prefix.length}.subnet().address};
    using Header = decltype(Item::hdr);
    const size_t at = side == RaisedQueue::Side::sender ? offsetof(Header, src_addr) : offsetof(Header, dst_addr);
    std::array<Item, 2> items{};
    for (size_t i = 0; i < items.size(); i++) {
        std::ranges::copy(values[i].bytes(), reinterpret_cast<uint8_t*>(&items[i].hdr) + at);
    }
    return items;
}

}  // namespace

RaisedQueue::Install flow_rules(uint16_t port, uint16_t queue) {
    return [=](RaisedQueue::Side side, const Prefix& prefix) -> std::variant<RaisedQueue::Installed, std::string> {
        const auto v4 = match<rte_flow_item_ipv4>(side, prefix.address.is_v4() ? prefix : Prefix{});
        const auto v6 = match<rte_flow_item_ipv6>(side, prefix.address.is_v4() ? Prefix{Ip6{}} : prefix);
        // igb and ixgbe insist on a transport. To i40e, a rule without one is for all but UDP, TCP and SCTP.
        const std::array<rte_flow_item, 4> pattern{
            {{RTE_FLOW_ITEM_TYPE_ETH, nullptr, nullptr, nullptr},
             prefix.address.is_v4() ? rte_flow_item{RTE_FLOW_ITEM_TYPE_IPV4, v4.data(), nullptr, &v4[1]}
                                    : rte_flow_item{RTE_FLOW_ITEM_TYPE_IPV6, v6.data(), nullptr, &v6[1]},
             {RTE_FLOW_ITEM_TYPE_UDP, nullptr, nullptr, nullptr},
             {RTE_FLOW_ITEM_TYPE_END, nullptr, nullptr, nullptr}}};
        const rte_flow_action_queue to{queue};
        const std::array<rte_flow_action, 2> actions{
            {{RTE_FLOW_ACTION_TYPE_QUEUE, &to}, {RTE_FLOW_ACTION_TYPE_END, nullptr}}};
        rte_flow_attr attributes{};
        attributes.ingress = 1;
        rte_flow_error error{};
        rte_flow* flow = rte_flow_create(port, &attributes, pattern.data(), actions.data(), &error);
        if (flow == nullptr) return error.message != nullptr ? error.message : errno_text(rte_errno);
        return RaisedQueue::Installed(flow, [port](rte_flow* made) {
            rte_flow_error ignored{};
            rte_flow_destroy(port, made, &ignored);
        });
    };
}

}  // namespace iops

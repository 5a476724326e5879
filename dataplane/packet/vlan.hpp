// 802.1Q tags. The stages see frames without the port's tag.
#pragma once

#include <span>

#include "dataplane/packet/headers.hpp"

namespace iops {

/// Removes the port's tag from the frames that carry it. NICs and kernels differ in whether they leave it in.
[[gnu::noinline]] inline void strip_vlan(std::span<rte_mbuf* const> packets, uint16_t vlan) {
    for (rte_mbuf* packet : packets) {
        uint8_t* frame = frame_of(packet);
        if (packet->data_len >= ethernet_bytes + vlan_bytes && load_be16(frame + ethertype_at) == vlan_ethertype &&
            (load_be16(frame + ethernet_bytes) & 0xfffU) == vlan) {
            store(frame + vlan_bytes, load<Macs>(frame));
            rte_pktmbuf_adj(packet, vlan_bytes);
        }
    }
}

/// Moves the checksum offload's idea of the IP header along with the header.
inline void shift_ip_header(std::span<rte_mbuf* const> frames, unsigned l2_bytes) {
    for (rte_mbuf* frame : frames) {
        if ((frame->ol_flags & RTE_MBUF_F_TX_UDP_CKSUM) != 0) frame->l2_len = l2_bytes & 0x7fU;
    }
}

inline void add_vlan(std::span<rte_mbuf* const> frames, uint16_t vlan) {
    for (rte_mbuf* frame : frames) {
        const auto macs = load<Macs>(frame_of(frame));
        auto* tagged = reinterpret_cast<uint8_t*>(rte_pktmbuf_prepend(frame, vlan_bytes));
        store(tagged, macs);
        store_be16(tagged + ethertype_at, vlan_ethertype);
        store_be16(tagged + ethernet_bytes, vlan);
    }
    shift_ip_header(frames, ethernet_bytes + vlan_bytes);
}

}  // namespace iops

// On the core's host: carries session traffic from the core's TUN to the forwarder, and the forwarder's output back.
// Left alone, that kernel would turn UE-to-UE packets straight round and route no multicast.
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "session.h"

// On the TUN's ingress: what the handsets send.
SEC("tc")
int iops_uplink(struct __sk_buff* packet) {
    const struct iops_settings* set = get_settings();
    __u8 copy[sizeof(struct ipv6hdr) + 16] __attribute__((aligned(4))) = {};
    __u32 length = packet->len;
    if (length > sizeof copy) length = sizeof copy;
    if (!set || length < sizeof(struct iphdr) || bpf_skb_load_bytes(packet, 0, copy, length) != 0) return TC_ACT_UNSPEC;

    const __be16 ethertype = (__be16)packet->protocol;
    if (!is_session(ethertype, copy, copy + sizeof copy, 1)) return TC_ACT_UNSPEC;
    if (bpf_skb_change_head(packet, ETH_HLEN, 0) != 0 ||
        bpf_skb_store_bytes(packet, 0, set->to_forwarder, sizeof set->to_forwarder, 0) != 0 ||
        bpf_skb_store_bytes(packet, sizeof set->to_forwarder, &ethertype, sizeof ethertype, 0) != 0) {
        return TC_ACT_SHOT;
    }
    return (int)bpf_redirect(set->link_index, 0);
}

// On the link's ingress: what the forwarder sends to handsets. It goes straight into the TUN, past routing and
// rp_filter, which would refuse a packet from a UE address that arrives on this link.
SEC("tc")
int iops_downlink(struct __sk_buff* packet) {
    const struct iops_settings* set = get_settings();
    __u8 copy[sizeof(struct ipv6hdr)] __attribute__((aligned(4))) = {};
    if (!set || packet->len < ETH_HLEN + sizeof(struct iphdr)) return TC_ACT_UNSPEC;
    __u32 length = packet->len - ETH_HLEN;
    if (length > sizeof copy) length = sizeof copy;
    if (length < sizeof(struct iphdr) || packet->pkt_type != PACKET_HOST ||
        bpf_skb_load_bytes(packet, ETH_HLEN, copy, length) != 0 ||
        !is_session((__be16)packet->protocol, copy, copy + sizeof copy, 0)) {
        return TC_ACT_UNSPEC;
    }
    return (int)bpf_redirect(set->tun_index, 0);
}

char iops_license[] SEC("license") = "Apache-2.0";

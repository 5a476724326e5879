// On the core's host: carries session traffic from the core's TUN to the forwarder, and the forwarder's output back.
// Left alone, that kernel would turn UE-to-UE packets straight round and route no multicast.
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "session.h"

// The headers may lie outside the part of the packet that can be read directly, so this copies them.
static __always_inline int holds_session(const struct __sk_buff* packet, __u32 ip_at, int takes_groups) {
    struct {
        struct ipv6hdr ip;
        __u8 after[12];
    } copy = {};
    const __be16 ethertype = (__be16)packet->protocol;
    if (ethertype == bpf_htons(ETH_P_IP)) {
        if (bpf_skb_load_bytes(packet, ip_at, &copy, sizeof(struct iphdr)) != 0) return 0;
    } else {
        if (bpf_skb_load_bytes(packet, ip_at, &copy.ip, sizeof copy.ip) != 0) return 0;
        bpf_skb_load_bytes(packet, ip_at + sizeof copy.ip, copy.after, sizeof copy.after);
    }
    return is_session(ethertype, &copy, &copy + 1, takes_groups);
}

// On the TUN's ingress: what the handsets send.
SEC("tc")
int iops_uplink(struct __sk_buff* packet) {
    const struct iops_settings* set = get_settings();
    const __be16 ethertype = (__be16)packet->protocol;
    if (!set || !holds_session(packet, 0, 1)) return TC_ACT_UNSPEC;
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
    if (!set || packet->pkt_type != PACKET_HOST || !holds_session(packet, ETH_HLEN, 0)) return TC_ACT_UNSPEC;
    return (int)bpf_redirect(set->tun_index, 0);
}

char iops_license[] SEC("license") = "Apache-2.0";

// On the core's host: carries session traffic from the core's TUN to the forwarder, and the forwarder's output back.
// Left alone, that kernel would turn UE-to-UE packets straight round and route no multicast.
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "session.h"

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct iops_steer_settings);
} settings SEC(".maps");

enum { DONT_FRAGMENT = 0x4000, MORE_FRAGMENTS = 0x2000, LONGEST_FRAGMENT = 4096 };
union ipv4_header {
    struct iphdr fields;
    __u16 words[10];
};

// A packet that is being split: its header, and its second part, while the first is sent.
struct split_packet {
    union ipv4_header ip;
    __u8 rest[LONGEST_FRAGMENT];
};
struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct split_packet);
} scratch SEC(".maps");

// The headers may lie outside the part of the packet that can be read directly, so this copies them.
static __always_inline enum iops_place place_of_packet(const struct __sk_buff* packet, __u32 ip_at, int takes_groups) {
    if (packet->protocol == bpf_htons(ETH_P_IP)) {
        struct iphdr ip;
        return bpf_skb_load_bytes(packet, ip_at, &ip, sizeof ip) == 0 ? place_v4(&ip, takes_groups) : IOPS_HOST;
    }
    struct ipv6hdr ip;
    __u8 after[MLD_BYTES];  // a load that fails writes zeros
    if (packet->protocol != bpf_htons(ETH_P_IPV6) || bpf_skb_load_bytes(packet, ip_at, &ip, sizeof ip) != 0)
        return IOPS_HOST;
    bpf_skb_load_bytes(packet, ip_at + sizeof ip, after, sizeof after);
    return is_mld(&ip, after) ? IOPS_HOST : place_v6(&ip, takes_groups);
}

static __always_inline long make_fragment(struct __sk_buff* frame, union ipv4_header* ip, __u32 bytes, __u16 fragment) {
    ip->fields.tot_len = bpf_htons(sizeof *ip + bytes);
    ip->fields.frag_off = bpf_htons(fragment);
    ip->fields.check = 0;
    __u32 sum = 0;
#pragma unroll
    for (int i = 0; i < 10; i++) sum += ip->words[i];
    sum = (sum & 0xffff) + (sum >> 16);
    ip->fields.check = ~(sum + (sum >> 16));
    return bpf_skb_change_tail(frame, ETH_HLEN + sizeof *ip + bytes, 0) |
           bpf_skb_store_bytes(frame, ETH_HLEN, ip, sizeof *ip, 0);
}

// A packet that is over the link's MTU. IPv4 goes in two fragments if it may, or if it is multicast, which can draw no
// ICMP error. Of any other, the forwarder gets as much as fits: it counts the packet and tells the sender the MTU.
static __always_inline long make_fit(struct __sk_buff* frame, const struct iops_steer_settings* set) {
    struct split_packet* held = value_of(&scratch);
    if (!held) return -1;
    union ipv4_header* ip = &held->ip;
    const __u64 first = (set->link_mtu - sizeof *ip) & ~7U;
    // The verifier has to see that the second part is not empty, and learns nothing from a comparison with 0.
    __u64 second_less_one = frame->len - ETH_HLEN - sizeof *ip - first - 1;
    asm volatile("" : "+r"(second_less_one));
    if (frame->protocol != bpf_htons(ETH_P_IP) || bpf_skb_load_bytes(frame, ETH_HLEN, ip, sizeof *ip) != 0 ||
        ip->fields.ihl != 5 || ((bpf_ntohs(ip->fields.frag_off) & DONT_FRAGMENT) && !is_multicast_v4(&ip->fields)) ||
        second_less_one >= LONGEST_FRAGMENT || second_less_one >= first) {
        return bpf_skb_change_tail(frame, ETH_HLEN + set->link_mtu, 0);
    }
    asm volatile("" : "+r"(second_less_one));
    const __u64 second = second_less_one + 1;
    const __u16 fragment = bpf_ntohs(ip->fields.frag_off) & ~DONT_FRAGMENT;
    if (bpf_skb_load_bytes(frame, ETH_HLEN + sizeof *ip + first, held->rest, second) != 0 ||
        make_fragment(frame, ip, first, fragment | MORE_FRAGMENTS) != 0) {
        return -1;
    }
    bpf_clone_redirect(frame, set->link_index, 0);
    return make_fragment(frame, ip, second, fragment + first / 8) |
           bpf_skb_store_bytes(frame, ETH_HLEN + sizeof *ip, held->rest, second, 0);
}

// On the TUN's ingress: what the handsets send.
SEC("tc")
int iops_uplink(struct __sk_buff* packet) {
    const struct iops_steer_settings* set = value_of(&settings);
    const __u64 ethertype = packet->protocol;
    if (!set || place_of_packet(packet, 0, 1) == IOPS_HOST) return TC_ACT_UNSPEC;
    if (bpf_skb_change_head(packet, ETH_HLEN, 0) != 0 ||
        bpf_skb_store_bytes(packet, 0, set->forwarder_mac, 2 * ETH_ALEN, 0) != 0 ||
        bpf_skb_store_bytes(packet, 2 * ETH_ALEN, &ethertype, sizeof(__be16), 0) != 0) {
        return TC_ACT_SHOT;
    }
    if (packet->len > ETH_HLEN + set->link_mtu && packet->gso_size == 0 && make_fit(packet, set) != 0)
        return TC_ACT_SHOT;
    return (int)bpf_redirect(set->link_index, 0);
}

static __always_inline int is_same(const struct in6_addr* address, const __u32* other) {
    const __u32* words = address->in6_u.u6_addr32;
    return words[0] == other[0] && words[1] == other[1] && words[2] == other[2] && words[3] == other[3];
}

// Takes the forwarder's MAC from the ARP and neighbour discovery messages that the kernel's table takes it from.
static __always_inline void follow_forwarder(const struct __sk_buff* frame, struct iops_steer_settings* set) {
    enum { ARP_MAC_AT = 8, ARP_ADDRESS_AT = 14, SOLICITATION = 135, ADVERTISEMENT = 136 };
    const __u32* known = set->forwarder_address;
    if (set->forwarder_version == 4 && frame->protocol == bpf_htons(ETH_P_ARP)) {
        __u32 sender;
        if (bpf_skb_load_bytes(frame, ETH_HLEN + ARP_ADDRESS_AT, &sender, sizeof sender) == 0 && sender == known[0])
            bpf_skb_load_bytes(frame, ETH_HLEN + ARP_MAC_AT, set->forwarder_mac, ETH_ALEN);
    } else if (set->forwarder_version == 6 && frame->protocol == bpf_htons(ETH_P_IPV6)) {
        struct {
            struct ipv6hdr ip;
            __u8 type, rest[7];
            struct in6_addr target;
        } message;
        if (bpf_skb_load_bytes(frame, ETH_HLEN, &message, sizeof message) == 0 &&
            message.ip.nexthdr == IPPROTO_ICMPV6 && message.ip.hop_limit == 255 &&
            ((message.type == SOLICITATION && is_same(&message.ip.saddr, known)) ||
             (message.type == ADVERTISEMENT && is_same(&message.target, known)))) {
            bpf_skb_load_bytes(frame, ETH_ALEN, set->forwarder_mac, ETH_ALEN);
        }
    }
}

// On the link's ingress: what the forwarder sends to the handsets behind this TUN. It goes straight into the TUN, past
// routing and rp_filter, which would refuse a packet from a UE address that arrives on this link.
SEC("tc")
int iops_downlink(struct __sk_buff* frame) {
    struct iops_steer_settings* set = value_of(&settings);
    if (!set) return TC_ACT_UNSPEC;
    if (frame->pkt_type == PACKET_HOST && place_of_packet(frame, ETH_HLEN, 0) == IOPS_THIS_TUN)
        return (int)bpf_redirect(set->tun_index, 0);
    follow_forwarder(frame, set);
    return TC_ACT_UNSPEC;
}

// After every TUN's `iops_downlink`: a handset that none of them has. Voice must not leave by the default route.
SEC("tc")
int iops_rest(struct __sk_buff* frame) {
    const struct iops_steer_settings* set = value_of(&settings);
    if (!set || frame->pkt_type != PACKET_HOST || place_of_packet(frame, ETH_HLEN, 0) == IOPS_HOST)
        return TC_ACT_UNSPEC;
    return set->takes_rest ? (int)bpf_redirect(set->tun_index, 0) : TC_ACT_SHOT;
}

char iops_license[] SEC("license") = "Apache-2.0";

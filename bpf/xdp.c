// Hands session traffic to the data plane's AF_XDP sockets, and leaves all else to the kernel.
// When a worker falls behind, it sheds the lower classes here, so that the ring has room for the higher ones.
#include "session.h"

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct iops_xdp_settings);
} settings SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __uint(max_entries, IOPS_MAX_QUEUES);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

// The addresses of the users and groups in priority state.
struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(max_entries, IOPS_MAX_RAISED);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct iops_pool_key);
    __type(value, __u8);
} raised SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, IOPS_MAX_QUEUES);
    __uint(map_flags, BPF_F_MMAPABLE);
    __type(key, __u32);
    __type(value, struct iops_ring_state);
} rings SEC(".maps");

// An Ethernet header, and the four bytes that are a tag if its type says so.
struct link_header {
    __u16 destination[3];
    __u16 source[3];
    __be16 ethertype;
    __be16 tag;
    __be16 tagged_ethertype;
};

static __always_inline int is_same_mac(const __u16* a, const __u16* b) {
    return a[0] == b[0] && a[1] == b[1] && a[2] == b[2];
}

// A frame for another station is not ours, nor is a unicast packet in a multicast frame (RFC 1812 5.3.4).
static __always_inline int is_for_us(const struct link_header* link, const struct iops_xdp_settings* set,
                                     int multicast) {
    return is_same_mac(link->destination, set->macs[0]) || is_same_mac(link->destination, set->macs[1]) ||
           (multicast && (bpf_ntohs(link->destination[0]) & 0x100));
}

// `classes` has the sender's and the receiver's, or-ed.
static __always_inline int sheds(struct iops_ring_state* ring, __s64 waiting, __u8 classes) {
    const int is_emergency = (classes & IOPS_EMERGENCY) != 0;
    const int is_peril = !is_emergency && (classes & IOPS_PERIL);
    if ((is_emergency && waiting < IOPS_EMERGENCY_ROOM) || (is_peril && waiting < IOPS_PERIL_ROOM)) return 0;
    // Linux 6.1 lets a program without CAP_PERFMON add only one constant to a pointer at each place. The barriers
    // keep the compiler from merging these three into one addition.
    if (is_emergency) {
        __sync_fetch_and_add(&ring->shed[IOPS_EMERGENCY], 1);
        asm volatile("# emergency" ::: "memory");
    } else if (is_peril) {
        __sync_fetch_and_add(&ring->shed[IOPS_PERIL], 1);
        asm volatile("# peril" ::: "memory");
    } else {
        __sync_fetch_and_add(&ring->shed[IOPS_NORMAL], 1);
        asm volatile("# normal" ::: "memory");
    }
    return 1;
}

static __always_inline int take(const struct xdp_md* context, const struct link_header* link, __be16 ethertype,
                                const void* ip, const struct iops_xdp_settings* set) {
    const void* end = (const void*)(long)context->data_end;
    const __u64 queue = context->rx_queue_index;
    struct iops_ring_state* ring = bpf_map_lookup_elem(&rings, &queue);
    if (!ring) return XDP_PASS;
    const __s64 waiting = (__s64)(ring->taken - ring->read);
    const int is_behind = waiting + (__s64)ring->withheld >= IOPS_NORMAL_ROOM;

    __u8 classes = 0;
    if (ethertype == bpf_htons(ETH_P_IP)) {
        const struct iphdr* v4 = ip;
        if ((const void*)(v4 + 1) > end || !is_for_us(link, set, is_multicast_v4(v4)) ||
            !place_v4(v4, (int)set->takes_groups))
            return XDP_PASS;
        if (is_behind) classes = find_v4(&raised, v4->saddr) | find_v4(&raised, v4->daddr);
    } else {
        const struct ipv6hdr* v6 = ip;
        const __u8* after = (const __u8*)(v6 + 1);
        if (ethertype != bpf_htons(ETH_P_IPV6) || (const void*)after > end ||
            ((const void*)(after + MLD_BYTES) <= end && is_mld(v6, after)) ||
            !is_for_us(link, set, v6->daddr.in6_u.u6_addr8[0] == 0xff) || !place_v6(v6, (int)set->takes_groups))
            return XDP_PASS;
        if (is_behind) classes = find_v6(&raised, &v6->saddr) | find_v6(&raised, &v6->daddr);
    }
    if (is_behind && sheds(ring, waiting, classes)) return XDP_DROP;
    const int verdict = (int)bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
    if (verdict == XDP_REDIRECT) __sync_fetch_and_add(&ring->taken, 1);
    return verdict;
}

SEC("xdp")
int iops_take(struct xdp_md* context) {
    const void* end = (const void*)(long)context->data_end;
    const struct link_header* link = (const void*)(long)context->data;
    const struct iops_xdp_settings* set = value_of(&settings);
    // Every frame that can be ours is long enough to hold a tag.
    if (!set || (const void*)(link + 1) > end) return XDP_PASS;

    // A NIC may have stripped the tag already, so an untagged frame is taken too.
    const int tagged =
        link->ethertype == bpf_htons(ETH_P_8021Q) && set->vlan != 0 && (bpf_ntohs(link->tag) & 0xfff) == set->vlan;
    return tagged ? take(context, link, link->tagged_ethertype, link + 1, set)
                  : take(context, link, link->ethertype, &link->tag, set);
}

char iops_license[] SEC("license") = "Apache-2.0";

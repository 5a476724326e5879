// Telling session traffic from the host's own. Only addresses decide, never ports.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "maps.h"

struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(max_entries, IOPS_MAX_POOLS);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct iops_pool_key);
    __type(value, __u8);
} pools SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct iops_settings);
} settings SEC(".maps");

static __always_inline const struct iops_settings* get_settings(void) {
    const __u32 only = 0;
    return bpf_map_lookup_elem(&settings, &only);
}

static __always_inline int is_in_pool(const struct iops_pool_key* key) {
    const __u8* inside = bpf_map_lookup_elem(&pools, key);
    return inside && *inside;
}

static __always_inline int is_session_v4(const struct iphdr* ip, const void* end, int takes_groups) {
    if ((const void*)(ip + 1) > end) return 0;
    const __u32 destination = bpf_ntohl(ip->daddr);
    // Multicast, but not 224.0.0.0/24, which stays on its link (RFC 5771).
    if (destination >> 28 == 0xe) return takes_groups && destination >> 8 != 0xe00000 && ip->protocol != IPPROTO_IGMP;
    struct iops_pool_key key = {.prefix_bits = 8 + 32, .version = 4};
    __builtin_memcpy(key.address, &ip->daddr, 4);
    return is_in_pool(&key);
}

// MLD always follows a hop-by-hop header with a router alert (RFC 2710 section 3), which is eight bytes long.
static __always_inline int is_mld(const struct ipv6hdr* ip, const void* end) {
    const __u8* options = (const __u8*)(ip + 1);
    if (ip->nexthdr != IPPROTO_HOPOPTS || (const void*)(options + 9) > end) return 0;
    return options[0] == IPPROTO_ICMPV6 && options[1] == 0 && options[8] >= 130 && options[8] <= 132;
}

static __always_inline int is_session_v6(const struct ipv6hdr* ip, const void* end, int takes_groups) {
    if ((const void*)(ip + 1) > end) return 0;
    const __u8* destination = ip->daddr.in6_u.u6_addr8;
    if (destination[0] == 0xff) return takes_groups && (destination[1] & 0xf) > 2 && !is_mld(ip, end);
    struct iops_pool_key key = {.prefix_bits = 8 + 128, .version = 6};
    __builtin_memcpy(key.address, destination, 16);
    return is_in_pool(&key);
}

static __always_inline int is_session(__be16 ethertype, const void* ip, const void* end, int takes_groups) {
    if (ethertype == bpf_htons(ETH_P_IP)) return is_session_v4(ip, end, takes_groups);
    return ethertype == bpf_htons(ETH_P_IPV6) && is_session_v6(ip, end, takes_groups);
}

// Telling session traffic from the host's own. Only addresses decide, never ports.
//
// The data plane loads these programs without CAP_PERFMON. Debian 12's verifier then refuses a narrow store to a stack
// slot that holds a spilled register, even a plain number. So whatever they store on the stack is 64 bits wide.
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
    __uint(max_entries, IOPS_MAX_PREFIXES);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct iops_pool_key);
    __type(value, __u8);
} pools SEC(".maps");

static __always_inline void* value_of(void* array) {
    const __u64 only = 0;
    return bpf_map_lookup_elem(array, &only);
}

// Both give the value of the longest prefix in the trie that holds the address, or 0.
static __always_inline __u8 find_v4(void* trie, __u32 address) {
    const struct iops_pool_key key = {(32 + 32) | 4ULL << 32, {address, 0}};
    const __u8* value = bpf_map_lookup_elem(trie, &key);
    return value ? *value : 0;
}

static __always_inline __u8 find_v6(void* trie, const struct in6_addr* address) {
    const __u32* words = address->in6_u.u6_addr32;
    const struct iops_pool_key key = {(32 + 128) | 6ULL << 32,
                                      {words[0] | (__u64)words[1] << 32, words[2] | (__u64)words[3] << 32}};
    const __u8* value = bpf_map_lookup_elem(trie, &key);
    return value ? *value : 0;
}

static __always_inline int is_multicast_v4(const struct iphdr* ip) {
    return bpf_ntohl(ip->daddr) >> 28 == 0xe;
}

static __always_inline enum iops_place place_v4(const struct iphdr* ip, int takes_groups) {
    if (is_multicast_v4(ip)) {  // 224.0.0.0/24 stays on its link (RFC 5771)
        return takes_groups && bpf_ntohl(ip->daddr) >> 8 != 0xe00000 && ip->protocol != IPPROTO_IGMP ? IOPS_POOL
                                                                                                     : IOPS_HOST;
    }
    return find_v4(&pools, ip->daddr);
}

// MLD always follows a hop-by-hop header with a router alert (RFC 2710 section 3), which is eight bytes long.
enum { MLD_BYTES = 9 };
static __always_inline int is_mld(const struct ipv6hdr* ip, const __u8* after) {
    return ip->nexthdr == IPPROTO_HOPOPTS && after[0] == IPPROTO_ICMPV6 && after[1] == 0 && after[8] >= 130 &&
           after[8] <= 132;
}

static __always_inline enum iops_place place_v6(const struct ipv6hdr* ip, int takes_groups) {
    const __u8* bytes = ip->daddr.in6_u.u6_addr8;
    if (bytes[0] == 0xff) return takes_groups && (bytes[1] & 0xf) > 2 ? IOPS_POOL : IOPS_HOST;
    return find_v6(&pools, &ip->daddr);
}

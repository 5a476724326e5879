// What the BPF programs and the C++ that loads them agree on.
#pragma once

#include <linux/types.h>

enum { IOPS_MAX_POOLS = 128, IOPS_MAX_QUEUES = 64 };

// A key of the "pools" trie. The version byte counts as part of the prefix.
// Its value is 1 for a pool, and 0 for an address in a pool that is the host's own.
struct iops_pool_key {
    __u32 prefix_bits;
    __u8 version;
    __u8 address[16];
    __u8 padding[3];
};

// The one value of the "settings" array.
struct iops_settings {
    __u32 takes_groups;
    __u32 vlan;             // session: the tag that session traffic may carry, or 0
    __u32 tun_index;        // steer: the core's TUN
    __u32 link_index;       // steer: the Ethernet link to the forwarder
    __u8 to_forwarder[12];  // steer: the forwarder's MAC, then the link's
};

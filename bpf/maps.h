// What the BPF programs and the C++ that loads them agree on.
#pragma once

#include <linux/types.h>

enum { IOPS_MAX_PREFIXES = 4096, IOPS_MAX_QUEUES = 64 };

// A key of the "pools" trie. The version counts as part of the prefix.
struct iops_pool_key {
    __u64 bits_and_version;  // two __u32, in that order
    __u64 address[2];
};

// Its values.
enum iops_place {
    IOPS_HOST,      // not session traffic: an address in a pool that is the host's own
    IOPS_POOL,      // session traffic
    IOPS_THIS_TUN,  // steer: the same, for a handset behind the program's own TUN
};

// The one value of the XDP program's "settings" array.
struct iops_xdp_settings {
    __u32 takes_groups;
    __u32 vlan;        // the tag that session traffic may carry, or 0
    __u16 macs[2][3];  // the interface's, and that of the kernel's VLAN device on it
};

// The same for the steering programs.
struct iops_steer_settings {
    __u32 tun_index;
    __u32 takes_rest;  // whether the TUN also gets packets for pool addresses that are routed to no TUN
    __u32 link_index;  // the Ethernet link to the forwarder
    __u32 link_mtu;
    __u8 forwarder_mac[6];
    __u8 link_mac[6];
    __u32 forwarder_version;  // 4 or 6; 0: its MAC is fixed
    __u32 forwarder_address[4];
};

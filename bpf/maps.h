// What the BPF programs and the C++ that loads them agree on.
#pragma once

#include <linux/types.h>

enum { IOPS_MAX_PREFIXES = 4096, IOPS_MAX_QUEUES = 64, IOPS_MAX_RAISED = 65536 };

// An AF_XDP socket's receive ring, and how far packets of each class may fill it. The last few places cover the frames
// that a driver has in hand.
enum { IOPS_RING_FRAMES = 4096, IOPS_NORMAL_ROOM = 2048, IOPS_PERIL_ROOM = 3072, IOPS_EMERGENCY_ROOM = 4032 };

// A key of the "pools" and "raised" tries. The version counts as part of the prefix.
struct iops_pool_key {
    __u64 bits_and_version;  // two __u32, in that order
    __u64 address[2];
};

// The values of "raised". They are those of iops::Priority.
enum iops_class { IOPS_NORMAL, IOPS_PERIL, IOPS_EMERGENCY };

// One for each queue, in memory that the XDP program shares with the worker. `taken - read` frames are in the ring.
struct iops_ring_state {
    __u64 taken;    // by the program
    __u64 shed[3];  // by the program, for each class
    __u64 own_line[4];
    __u64 read;      // by the worker. It includes any that the kernel lost on the way.
    __u64 withheld;  // by the worker: how much of the normal class's room it has no use for now
    __u64 rest_of_line[6];
};

// The values of "pools".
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

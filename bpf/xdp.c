// Hands session traffic to the data plane's AF_XDP sockets, and leaves all else to the kernel.
#include "session.h"

struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __uint(max_entries, IOPS_MAX_QUEUES);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

struct vlan_tag {
    __be16 control;
    __be16 ethertype;
};

SEC("xdp")
int iops_take(struct xdp_md* context) {
    const void* end = (const void*)(long)context->data_end;
    const struct ethhdr* ethernet = (const void*)(long)context->data;
    const struct iops_settings* set = get_settings();
    // Every frame that can be ours is long enough to hold a tag.
    const struct vlan_tag* tag = (const void*)(ethernet + 1);
    if (!set || (const void*)(tag + 1) > end) return XDP_PASS;

    // A NIC may have stripped the tag already, so an untagged frame is taken too.
    __be16 ethertype = ethernet->h_proto;
    const void* ip = tag;
    if (ethertype == bpf_htons(ETH_P_8021Q) && set->vlan != 0 && (bpf_ntohs(tag->control) & 0xfff) == set->vlan) {
        ethertype = tag->ethertype;
        ip = tag + 1;
    }
    if (!is_session(ethertype, ip, end, (int)set->takes_groups)) return XDP_PASS;
    return (int)bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
}

char iops_license[] SEC("license") = "Apache-2.0";

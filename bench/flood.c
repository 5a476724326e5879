// The source of iops-flood. Each seed frame is broadcast to many outlets, which all lead to the forwarder, and on its
// way out each clone is overwritten with the next frame of the workload.
#include "flood.h"

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, FLOOD_MOST_FRAMES);
    __uint(map_flags, BPF_F_MMAPABLE);
    __type(key, __u32);
    __type(value, struct flood_frame);
} frames SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __uint(map_flags, BPF_F_MMAPABLE);
    __type(key, __u32);
    __type(value, struct flood_state);
} states SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(max_entries, FLOOD_FRAMES_PER_SEED);
    __type(key, __u32);
    __type(value, struct bpf_devmap_val);
} outlets SEC(".maps");

SEC("xdp")
int multiply(void) {
    return (int)bpf_redirect_map(&outlets, 0, BPF_F_BROADCAST);
}

SEC("xdp/devmap")
int overwrite(struct xdp_md* context) {
    const __u32 only = 0;
    struct flood_state* state = bpf_map_lookup_elem(&states, &only);
    if (!state) return XDP_ABORTED;
    const __u32 number = state->next;
    state->next = number + 1 < state->frame_count ? number + 1 : 0;
    struct flood_frame* frame = bpf_map_lookup_elem(&frames, &number);
    if (!frame) return XDP_ABORTED;
    __u64 length = frame->length;
    asm volatile("" : "+r"(length));
    if (length < 2 || length > FLOOD_FRAME_BYTES ||
        bpf_xdp_adjust_tail(context, (int)(length - bpf_xdp_get_buff_len(context))) != 0 ||
        bpf_xdp_store_bytes(context, 0, frame->bytes, length) != 0)
        return XDP_ABORTED;
    return XDP_PASS;
}

char flood_license[] SEC("license") = "Apache-2.0";

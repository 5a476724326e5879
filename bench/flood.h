// What flood.c and flood.cpp agree on.
#pragma once

#include <linux/types.h>

enum { FLOOD_MOST_FRAMES = 1 << 16, FLOOD_FRAME_BYTES = 248, FLOOD_FRAMES_PER_SEED = 32 };

struct flood_frame {
    __u64 length;
    __u8 bytes[FLOOD_FRAME_BYTES];
};

struct flood_state {
    __u64 frame_count;
    __u64 next;
};

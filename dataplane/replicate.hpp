// The replicate stage: turns a waiting job into frames, as many as its grant allows.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// How much a lane may put in the outbox now. The last packet may go past either bound.
struct Grant {
    int frames;
    int64_t bytes;

    [[nodiscard]] bool has_room() const { return frames > 0 && bytes > 0; }
};

/// True when the job is finished, and its packet sent, freed or dropped. False when it must be resumed later.
/// It keeps nothing from the table, so a slow fan-out holds up neither a change nor the reuse of memory.
bool replicate(Context& context, Job& job, Priority priority, Grant& grant);

}  // namespace iops

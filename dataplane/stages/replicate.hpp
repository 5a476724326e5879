// The replicate stage: turns the jobs whose turn it is into frames.
#pragma once

#include "dataplane/stages/copies/copier.hpp"

namespace iops {

/// Fills the port's empty transmit buffer for one class with up to about `frames`, and returns how many of them it
/// used. It keeps nothing from the table, so a slow fan-out holds up neither a change nor the reuse of memory.
int replicate(const Turn& turn, PortId port, Priority priority, int frames, Egress& egress, Copier& copier,
              Accounting& accounting);

}  // namespace iops

// Chooses what leaves next: classes in strict order, lanes in turn, all within the ports' and the bearers' rates.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// Makes and sends up to about `budget` frames for each port. True if anything moved.
bool schedule(Context& context, unsigned budget);

/// Drops everything that waits for the port, as link_down.
void abandon_port(Context& context, PortId port);

}  // namespace iops

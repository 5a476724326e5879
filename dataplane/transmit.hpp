// The transmit stage: offers an outbox to the port. A full ring is back-pressure: what it refuses stays.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// True when the outbox is now empty.
bool transmit(Context& context, PortId port, Outbox& outbox, Priority priority);
/// Drops all that the outbox holds, as link_down.
void abandon(Context& context, PortId port, Outbox& outbox, Priority priority);

}  // namespace iops

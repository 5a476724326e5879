// The transmit stage: offers finished frames to a port. A full ring is back-pressure: what it refuses stays.
#pragma once

#include "dataplane/state/accounting.hpp"
#include "dataplane/state/tx_buffer.hpp"

namespace iops {

/// True when the buffer is now empty.
bool transmit(const Turn& turn, PortId port, Priority priority, TxBuffer& buffer, Accounting& accounting);

}  // namespace iops

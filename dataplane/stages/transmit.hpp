// The transmit stage: offers finished frames to a port. A full ring is back-pressure: what it refuses stays.
#pragma once

#include "dataplane/state/accounting.hpp"
#include "dataplane/state/tx_buffer.hpp"

namespace iops {

/// Offers the port up to `most` of the buffer's frames. Those that it does not take stay, unless they are too old.
/// Returns what is left of `most`, or 0 if any frame stays.
unsigned transmit(const Turn& turn, PortId port, Priority priority, TxBuffer& buffer, unsigned most,
                  Accounting& accounting);

}  // namespace iops

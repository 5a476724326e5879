// Steering by address with rte_flow.
#pragma once

#include "dataplane/ports/raised_queue.hpp"

namespace iops {

/// Installs rules that send the UDP packets of one address to that receive queue.
RaisedQueue::Install flow_rules(uint16_t port, uint16_t queue);

}  // namespace iops

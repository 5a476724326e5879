// ICMP errors for the senders of packets that we drop as ttl_expired or too_big.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// Queues the error, unless the rate limit or the RFCs forbid one, or the port has no address to send it from.
void send_icmp_error(Context& context, const rte_mbuf* packet, Drop why);

}  // namespace iops

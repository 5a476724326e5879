// Map Group To Bearer and its Unmap (TS 23.180 10.4.5). Control prepares the messages, and the workers time them.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// Call it before a packet of the group goes into the outbox for the bearer. It puts a Map there first, unless the
/// listeners have one. False when there is no buffer for that now.
bool map_before(Context& context, const rte_mbuf* packet, const table::Group& group, const BearerRoute& route,
                Priority priority);

/// Repeats the Maps of the calls that go on, and unmaps those that have ended.
void tend_mappings(Context& context);

}  // namespace iops

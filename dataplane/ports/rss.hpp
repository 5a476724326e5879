// Spreading packets over workers by source address alone. A fragment has no ports, so a hash over ports would send it
// to another worker than its sender's other packets, and break their order.
#pragma once

#include <rte_ethdev.h>

#include "dataplane/ports/rss_key.hpp"

namespace iops {

/// Fills in `conf`, which then points at `key`. False when the device cannot do it, unless the operator has `insisted`.
bool plan_rss(const rte_eth_dev_info& info, bool insisted, RssKey& key, rte_eth_conf& conf);
/// Does the part that needs a started device. Only its first so many queues get packets by their hash.
void finish_rss(uint16_t port, unsigned queues);

}  // namespace iops

// Spreading packets over workers by IP address alone. A fragment has no ports, so a hash over ports would send it
// to another worker than its sender's other packets, and break their order.
#pragma once

#include <rte_ethdev.h>

namespace iops {

/// Fills in `conf`. False when the device cannot do it, unless the operator has `insisted`.
bool plan_rss(const rte_eth_dev_info& info, bool insisted, rte_eth_conf& conf);
/// Does the part that needs a started device.
void finish_rss(uint16_t port, const rte_eth_dev_info& info);

}  // namespace iops

// Finds out whether the core's host hides its handsets' addresses from a forwarder on the next host.
#pragma once

#include "common/linux/steering/attachment.hpp"

namespace iops::ctl {

/// Sends the forwarder's discard port one empty datagram from each TUN's own address, and sees from which address it
/// leaves. That needs no knowledge of the firewall, and sees an exception too. It finds nothing without CAP_NET_RAW.
Findings find_masquerading(const KernelNet& kernel, const steering::Options& options);

}  // namespace iops::ctl

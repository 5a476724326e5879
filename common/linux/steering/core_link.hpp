// The veth pair between a core's kernel and a forwarder on the same host. The forwarder's port is one end, and the
// steering filters are on the other, "the core's end".
#pragma once

#include "common/linux/steering/filters.hpp"

namespace iops::steering {

/// Makes the pair if need be, and mends whatever has changed. Returns the core's end. Throws Error.
KernelLink keep_core_link(const KernelNet& kernel, const std::string& interface, unsigned tun_mtu, Owner owner);

/// The core's end, if `interface` is the forwarder's end of such a pair.
std::optional<KernelLink> core_end_beside(const KernelNet& kernel, const KernelLink& interface);
/// Nothing unless `link` is the core's end of such a pair.
std::optional<Owner> owner_of_core_end(const KernelLink& link);

}  // namespace iops::steering

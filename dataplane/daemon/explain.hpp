// "What would happen to this packet?", answered by putting one through a real pipeline whose ports go nowhere.
#pragma once

#include "common/json.hpp"
#include "dataplane/daemon/forwarder.hpp"

namespace iops {

/// The packet is UDP. Throws Error for addresses of different families.
Json explain(const Forwarder& forwarder, const Ip& source, const Ip& destination, uint8_t ttl);

}  // namespace iops

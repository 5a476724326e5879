// Rates, from two readings of the data plane's counters.
#pragma once

#include "common/clock.hpp"
#include "common/json.hpp"

namespace iops {

/// A counter that fell belongs to a data plane that restarted, or was reset.
double growth(const Json& before, const Json& after);
/// From two results of `stats`: received, sent and nic_drops, each class and each drop, in packets a second.
Json rates_between(const Json& before, const Json& after, Nanos time);

}  // namespace iops

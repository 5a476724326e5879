// Which bearers the site needs now. This is the registry's side of bearer management, on the registry's thread.
#pragma once

#include "control/bearers/network.hpp"
#include "control/registry/registry.hpp"

namespace iops {

/// When each group address last had a packet.
struct Activity {
    std::map<Ip, Nanos> heard;
    Nanos watched_since = 0;  ///< a call that began before this may still be going on
};

struct Need {
    Ref<Bearer> bearer;
    Wish wish;
};

struct Demand {
    std::vector<Need> needs;  ///< one for each managed bearer
    Nanos hang_time = 0;      ///< how long a call outlasts its last packet
    bool depends_on_activity = false;
};

/// Adds the dynamic bearers of groups that talk (TS 23.180 10.4.4), removes those of silent ones, and lists the needs.
Demand find_demand(Registry& registry, const Activity& activity);

}  // namespace iops

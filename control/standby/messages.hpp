// What the two boxes of a pair say to each other. docs/standby.md describes it.
#pragma once

#include "control/registry/history.hpp"
#include "control/registry/registry.hpp"
#include "control/standby/channel.hpp"

namespace iops::standby {

/// It rises whenever one release could not read what the next one sends.
inline constexpr int stream_format = 1;

struct Hello {
    bool is_active = false;
    History seen;
    ConfigValues values;
};
/// Says ours, and returns the other box's. Throws Error for another format.
Hello exchange_hellos(Channel& channel, const Hello& own);

/// Changes that take effect together, or all that a box holds.
struct Parcel {
    std::vector<AnyChange> changes;
    Nanos lag = 0;  ///< how long the oldest of them waited to be sent
};
void send_parcel(Channel& channel, const Parcel& parcel);
/// Throws Error unless all of it came.
Parcel receive_parcel(Channel& channel, const Config& config);

}  // namespace iops::standby

// The data plane's state and counters, as JSON. docs/socket.md describes the fields.
#pragma once

#include "common/json.hpp"
#include "dataplane/daemon/forwarder.hpp"

namespace iops {

Json report_status(const Forwarder& forwarder);
Json report_stats(const Forwarder& forwarder);
/// What the counters of `stats` have gained since `start`, with its other values as they are.
Json counted_since(Json stats, const Json& start);
/// The counters of a user's or a group's addresses, summed.
Json report_entry(const Forwarder& forwarder, const std::vector<Ip>& addresses);
/// The counters of the groups that have had packets, the `most` busiest since the last call.
class BusyGroups {
public:
    Json report(const Forwarder& forwarder, size_t most);

private:
    std::map<Ip, uint64_t> copies_before_;
};

class TalkingGroups {
public:
    /// The group addresses that have had a packet since the last call.
    Json report(const Forwarder& forwarder);

private:
    std::map<Ip, uint64_t> counts_before_;
};

}  // namespace iops

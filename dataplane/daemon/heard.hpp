// Who has been heard lately, from the times that the workers keep beside their counters.
#pragma once

#include "dataplane/daemon/forwarder.hpp"

namespace iops {

/// For each address, the seconds since a call's packet came from it, or null.
Json report_heard(const Forwarder& forwarder, const std::vector<Ip>& addresses);
/// The addresses that are talking now, by their group's address. It looks at those groups, or with none at all.
Json report_talkers(const Forwarder& forwarder, const std::vector<Ip>& groups);

}  // namespace iops

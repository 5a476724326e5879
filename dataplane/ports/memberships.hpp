// Has the kernel join the groups on the SGi port, so that a switch which snoops IGMP or MLD sends us their packets.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "common/address.hpp"
#include "common/handle.hpp"

namespace iops {

class Memberships {
public:
    /// Joins and leaves for a short while at most. True once there is nothing left to do. Interface 0 leaves all.
    bool keep(int interface, const std::set<Ip>& groups);
    /// Why the last `keep` could not join a group, or nothing.
    [[nodiscard]] const std::string& failure() const { return failure_; }

private:
    /// The kernel limits the groups of a socket, to 20 by default for IPv4. So there are as many as it takes.
    struct Sockets {
        std::vector<Fd> all;
        std::vector<int> with_room;
    };

    bool join(const Ip& group);

    int interface_ = 0;
    std::array<Sockets, 2> sockets_;  ///< by Family
    std::map<Ip, int> joined_;        ///< with the socket that holds each
    std::string failure_;
};

}  // namespace iops

// Keeping the packets of users in priority state from being lost before a worker has read them.
#pragma once

#include <map>
#include <string>

#include "common/address.hpp"

namespace iops {

/// The addresses of the users and groups that are above the normal class.
using Raised = std::map<Prefix, Priority>;

struct Protection {
    enum class Kind {
        none,
        early_drop,  ///< the XDP program keeps room in the ring
        own_queue,   ///< the NIC steers them to a queue that is read first
    };

    Kind kind = Kind::none;
    size_t rules = 0;
    size_t refused = 0;  ///< rules that are wanted, but not in force
    std::string why{};   ///< of `none`, or of the refusal
};

constexpr std::string_view name(Protection::Kind kind) {
    return std::array{"none", "early_drop", "own_queue"}[static_cast<size_t>(kind)];
}

}  // namespace iops

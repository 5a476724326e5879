// What the control process tells the data plane besides users and groups. It lies in the table, so it outlives both.
#pragma once

#include <string>
#include <vector>

#include "common/config/tuning.hpp"

namespace iops {

/// Each needs a lane and a shaper in every worker.
inline constexpr size_t max_rated_bearers = 62;

struct RuntimeConfig {
    struct Bearer {
        uint32_t id = 0;
        std::string name;
        Endpoint to;
        uint64_t rate = 0;
        Endpoint subchannel{};             ///< where Map and Unmap are addressed
        std::optional<Ip> plain_source{};  ///< there is no tunnel: packets go from this address to that of `to`
        std::string interface {};          ///< there is no tunnel and no `to`: packets go into it as they are
    };

    std::vector<Bearer> bearers;  ///< sorted by id
    Overrides overrides;
    bool standing_by = false;  ///< the other box of the pair has the calls

    [[nodiscard]] std::string encode() const;
    /// Empty text is an empty configuration.
    static RuntimeConfig decode(std::string_view text);
};

}  // namespace iops

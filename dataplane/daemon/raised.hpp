// Follows who is in priority state, for the ports. They have to know before a worker has seen the packet.
#pragma once

#include "common/config/config.hpp"
#include "dataplane/ports/protection.hpp"
#include "dataplane/table/reader.hpp"

namespace iops {

class RaisedWatch {
public:
    /// Reads the whole table, if it may have changed in that respect. True if the addresses are now others.
    bool look(const table::Segment& segment, table::Reader& reader, const Pools& pools);
    [[nodiscard]] const Raised& addresses() const { return raised_; }

private:
    const table::Segment* segment_ = nullptr;
    uint32_t raises_ = 0;
    uint64_t epoch_ = 0;
    Raised raised_;
};

}  // namespace iops

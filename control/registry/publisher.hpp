// Keeps the shared table saying what the registry says.
#pragma once

#include "control/registry/registry.hpp"
#include "dataplane/table/writer.hpp"

namespace iops {

/// The table's entries for all that the registry has marked as stale.
table::Changes stale_entries(Registry& registry);

/// How a group's packets travel now, over all its addresses.
struct Delivered {
    size_t unicast = 0;  ///< copies, if the talker is none of them
    std::set<std::string> bearers;
};
Delivered delivery_of(const Registry& registry, const Group& group);

/// Throws Error if the table could not hold the registry's groups.
void require_room_for_groups(const Registry& registry);

class Publisher {
public:
    /// Takes over the table that is there and corrects only what differs, so that no packet is disturbed.
    /// One of another format or size, or a damaged one, is built anew and swapped in whole. Throws Error.
    explicit Publisher(Registry& registry);

    /// Throws Error with the table unchanged. `store` runs once nothing else can fail, and may throw too.
    /// True if it has raised a class.
    bool publish(const std::function<void()>& store);

    [[nodiscard]] uint64_t table_bytes() const { return writer_->table_bytes(); }
    [[nodiscard]] uint64_t group_bytes_used() const { return writer_->heap_bytes_used(); }

private:
    void take_over(std::shared_ptr<table::Segment> segment);

    Registry& registry_;
    std::optional<table::Writer> writer_;
};

}  // namespace iops

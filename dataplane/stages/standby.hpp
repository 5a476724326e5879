// The standby stage takes the place of classify while the other box of the pair has the calls.
//
// keepalived moves the address a moment before it tells us. So a call's packet that was sent to this box's own MAC is
// held for a while, and forwarded if the box becomes active in time.
#pragma once

#include "dataplane/stages/parse.hpp"

namespace iops {

class Standby {
public:
    static constexpr Nanos hold_time = 250 * millisecond;

    Standby(SlowPath& slow_path, Accounting& accounting) : slow_path_(slow_path), accounting_(accounting) {}

    [[gnu::noinline]] void hold(const Turn& turn, const ParsedBurst& parsed);
    /// Drops those that came before that time.
    void drop_until(const Turn& turn, Nanos time);
    /// Gives back the oldest, as many as fit.
    std::span<rte_mbuf*> release(std::span<rte_mbuf*> room);

    [[nodiscard]] bool has_any() const { return first_ != end_; }
    [[nodiscard]] Nanos next_due() const { return has_any() ? held_[first_ % capacity].at + hold_time : INT64_MAX; }

private:
    static constexpr size_t capacity = 4096;
    struct Held {
        rte_mbuf* packet;
        Nanos at;
    };

    template <class Address>
    void hold(const Turn& turn, const Batch<Address>& batch);

    SlowPath& slow_path_;
    Accounting& accounting_;
    size_t first_ = 0, end_ = 0;
    std::vector<Held> held_ = std::vector<Held>(capacity);
};

}  // namespace iops

// The group calls that one worker has mapped to bearers.
#pragma once

#include <utility>
#include <vector>

#include "dataplane/state/counters.hpp"

namespace iops {

/// One group's call on one bearer, from its first Map to its last Unmap.
struct Mapping {
    using Ref = uint16_t;
    static constexpr Ref none = UINT16_MAX;
    static constexpr Nanos never = INT64_MAX;

    Nanos last_packet = 0;
    table::Tag group;
    table::BearerId bearer{};
    uint32_t digest = 0;  ///< of the Map that listeners have had; 0: the next packet needs one before it
    Ref next = none;      ///< of the same group, or on the free list
    Priority priority = Priority::normal;
    uint8_t unmaps_sent = 0;
    Endpoint sent_to;
    Ip address;
    /// A copy, since the call must also be ended when the group has gone from the table.
    uint16_t unmap_bytes = 0;
    std::array<uint8_t, table::Notice::longest> unmap{};
};

class Mappings {
public:
    static constexpr size_t capacity = 8192;

    explicit Mappings(size_t group_count) : groups_(group_count) {
        pool_.reserve(capacity);  // so that `add` never allocates
        due_.reserve(capacity);
    }

    [[nodiscard]] Mapping* find(table::Tag group, table::BearerId bearer) {
        for (Mapping::Ref at = groups_[group.number()].first; at != Mapping::none; at = pool_[at].next) {
            if (pool_[at].group == group && pool_[at].bearer == bearer) return &pool_[at];
        }
        return nullptr;
    }
    /// Null when it is full.
    Mapping* add(table::Tag group, table::BearerId bearer) {
        if (free_ == Mapping::none) {
            if (pool_.size() == capacity) return nullptr;
            free_ = static_cast<Mapping::Ref>(pool_.size());
            pool_.emplace_back();
            due_.push_back(Mapping::never);
        }
        Mapping& mapping = pool_[free_];
        const Mapping::Ref at = std::exchange(free_, mapping.next);
        mapping.next = std::exchange(groups_[group.number()].first, at);
        mapping.group = group;
        mapping.bearer = bearer;
        return &mapping;
    }
    void remove(Mapping& mapping) {
        Mapping::Ref* link = &groups_[mapping.group.number()].first;
        while (*link != ref(mapping)) link = &pool_[*link].next;
        *link = std::exchange(mapping.next, std::exchange(free_, ref(mapping)));
        due_[ref(mapping)] = Mapping::never;
    }

    void note_packet(Mapping& mapping, Nanos now) {
        mapping.last_packet = now;
        groups_[mapping.group.number()].last_packet.set(static_cast<uint64_t>(now));
    }
    /// For any worker: when this one last put a packet of the group on a bearer.
    [[nodiscard]] Nanos last_packet(table::Tag group) const {
        return static_cast<Nanos>(groups_[group.number()].last_packet.get());
    }

    void wake_at(const Mapping& mapping, Nanos time) {
        due_[ref(mapping)] = time;
        next_due_ = std::min(next_due_, time);
    }
    [[nodiscard]] Nanos next_due() const { return next_due_; }
    /// Visits those whose time has come. One that is given no new time is visited again soon.
    template <class Visit>
    void for_each_due(Nanos now, Visit visit) {
        Nanos earliest = Mapping::never;
        for (size_t i = 0; i < due_.size(); i++) {
            if (due_[i] <= now) visit(pool_[i]);
            earliest = std::min(earliest, due_[i]);
        }
        next_due_ = std::max(earliest, now + least_gap);
    }

private:
    static constexpr Nanos least_gap = 5 * millisecond;
    struct OfGroup {
        Counter last_packet;
        Mapping::Ref first = Mapping::none;
    };

    [[nodiscard]] Mapping::Ref ref(const Mapping& mapping) const {
        return static_cast<Mapping::Ref>(&mapping - pool_.data());
    }

    std::vector<OfGroup> groups_;  ///< by the number of the group's tag
    std::vector<Mapping> pool_;
    std::vector<Nanos> due_;  ///< beside the pool, so that a search reads few cache lines
    Mapping::Ref free_ = Mapping::none;
    Nanos next_due_ = Mapping::never;
};

}  // namespace iops

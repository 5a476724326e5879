// One worker's counters. At rest they balance:
//
//     received + originated = forwarded + to_host + queued + every drop
#pragma once

#include <array>
#include <atomic>
#include <vector>

#include "common/config/tuning.hpp"
#include "dataplane/state/drop.hpp"
#include "dataplane/table/layout.hpp"

namespace iops {

/// Written by one thread and read by any, so it needs no locked instruction and no ordering.
template <class T>
class Relaxed {
public:
    void operator+=(T amount) { set(get() + amount); }
    void set(T value) { value_.store(value, std::memory_order_relaxed); }
    [[nodiscard]] T get() const { return value_.load(std::memory_order_relaxed); }

private:
    std::atomic<T> value_ = 0;
};
using Counter = Relaxed<uint64_t>;

enum class Stage : uint8_t { receive, parse, classify, replicate, transmit };
inline constexpr std::array<std::string_view, 5> stage_names{"receive", "parse", "classify", "replicate", "transmit"};

struct ClassCounters {
    Counter packets;  ///< accepted into this class
    Counter dropped;  ///< of those, lost later
    Counter queued;   ///< waiting now
    Counter waited;   ///< nanoseconds spent in the queue, summed
};

struct PortCounters {
    Counter received;
    Counter sent;
    Counter refusals;  ///< times that the transmit ring took less than it was offered
};

struct alignas(table::line_bytes) Counters {
    Counter turns;
    Counter originated;  ///< the kernel's frames, our ICMP errors, and each further queue that a group packet joins
    Counter forwarded;
    Counter to_host;
    Counter unicast_copies;
    Counter bearer_copies;
    Counter maps;
    Counter unmaps;
    Counter icmp_errors;
    Counter held;  ///< by a standby; they count as queued
    std::array<Counter, drop_info.size()> drops;
    std::array<ClassCounters, priority_count> classes;
    std::array<PortCounters, port_count> ports;
    std::array<Counter, stage_names.size()> cycles;

    [[nodiscard]] uint64_t frames_sent() const { return ports[0].sent.get() + ports[1].sent.get(); }
};

/// What is counted for each user address or each group, found by its tag.
class EntryCounters {
public:
    /// A worker's time in steps of 67 ms, which fit 32 bits for nine years. 0 is never.
    static uint32_t coarse(Nanos time) { return static_cast<uint32_t>(time >> 26U); }
    static Nanos age_of(uint32_t then, Nanos now) {
        return Nanos{std::max(static_cast<int32_t>(coarse(now) - then), 0)} << 26U;
    }

    /// All in one cache line, so the times cost no miss of their own.
    struct alignas(32) Entry {
        Relaxed<uint32_t> owner;
        Relaxed<uint32_t> heard;      ///< when `in` last grew
        Relaxed<uint32_t> talked_in;  ///< for a user: the tag of the group that it last sent to, and when
        Relaxed<uint32_t> talked;
        Counter in;   ///< packets from the user, or to the group
        Counter out;  ///< private packets to the user, or copies made for the group
    };

    explicit EntryCounters(size_t count) : entries_(count) {}

    /// For the worker. An entry starts afresh when its number has passed to another owner.
    Entry& of(table::Tag tag) {
        Entry& entry = entries_[tag.number()];
        if (entry.owner.get() != tag.bits()) [[unlikely]] {
            entry.in.set(0);
            entry.out.set(0);
            entry.heard.set(0);
            entry.talked.set(0);
            entry.owner.set(tag.bits());
        }
        return entry;
    }
    /// For any thread. Nothing when the owner has had no packet yet.
    [[nodiscard]] const Entry* find(table::Tag tag) const {
        const Entry& entry = entries_[tag.number()];
        return entry.owner.get() == tag.bits() ? &entry : nullptr;
    }

private:
    std::vector<Entry> entries_;
};

}  // namespace iops

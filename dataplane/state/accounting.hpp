// Where one worker counts what becomes of each packet.
#pragma once

#include <rte_cycles.h>

#include "dataplane/state/capture.hpp"
#include "dataplane/state/turn.hpp"

namespace iops {

/// Attributes cycles to stages. Reading the counter is not free, so it times one turn in `period` and scales up.
class StageTimer {
public:
    explicit StageTimer(Counters& counters) : counters_(counters) {}

    void start_turn() {
        timing_ = counters_.turns.get() % period == 0;
        if (timing_) last_ = rte_rdtsc();
    }
    /// Gives the cycles since the last call to `stage`.
    void finished(Stage stage) {
        if (!timing_) return;
        const uint64_t before = std::exchange(last_, rte_rdtsc());
        counters_.cycles[static_cast<size_t>(stage)] += (last_ - before) * period;
    }

private:
    static constexpr uint64_t period = 61;  // shares no factor with the sizes of rings and bursts
    Counters& counters_;
    uint64_t last_ = 0;
    bool timing_ = false;
};

/// Counters for each user and group cost a cache miss a packet. They are exact while a worker gets no more than so many
/// packets in each window, and past that are estimated from one burst in `period`.
class Sampler {
public:
    /// What each packet of this burst counts for.
    unsigned weight(Nanos now, size_t packets) {
        if (now >= window_end_) {
            last_window_packets_ = now < window_end_ + window ? window_packets_ : 0;
            window_packets_ = 0;
            window_end_ = now + window;
        }
        window_packets_ += packets;
        if (std::max(window_packets_, last_window_packets_) <= exactly_counted) return 1;
        return ++unsampled_bursts_ % period == 0 ? period : 0;
    }

private:
    static constexpr Nanos window = 100 * millisecond;
    static constexpr size_t exactly_counted = 50'000;
    static constexpr unsigned period = 127;

    Nanos window_end_ = 0;
    size_t window_packets_ = 0;
    size_t last_window_packets_ = 0;
    unsigned unsampled_bursts_ = 0;
};

class Accounting {
public:
    void use(TableView& table) { table_ = &table; }
    void start_turn() {
        counters.turns += 1;
        timer.start_turn();
    }

    ClassCounters& of(Priority priority) { return counters.classes[index(priority)]; }
    EntryCounters::Entry& of_user(table::Tag tag) { return table_->users.of(tag); }
    EntryCounters::Entry& of_group(table::Tag tag) { return table_->groups.of(tag); }

    /// Counts the packet under its drop name and frees it.
    [[gnu::noinline]] void drop(const Turn& turn, rte_mbuf* packet, Drop why, PortId port = PortId::sgi) {
        counters.drops[index(why)] += 1;
        trace(turn, {&packet, 1}, port, Capture::Event::dropped, why);
        free_packet(packet);
    }
    /// The same, for a packet that a class had accepted.
    void drop(const Turn& turn, rte_mbuf* packet, Drop why, Priority priority) {
        of(priority).dropped += 1;
        drop(turn, packet, why);
    }
    /// Counts the loss of one branch of a group packet that has others. The packet stays the caller's.
    void drop_branch(const Turn& turn, rte_mbuf* packet, Drop why, Priority priority) {
        counters.originated += 1;
        of(priority).packets += 1;
        rte_pktmbuf_refcnt_update(packet, 1);
        drop(turn, packet, why, priority);
    }
    /// Shows the frames to `iopsctl trace` or `capture`, if one runs.
    static void trace(const Turn& turn, std::span<rte_mbuf* const> frames, PortId port, Capture::Event event,
                      Drop why = {}) {
        if (Capture* capture = turn.snapshot.capture.get()) [[unlikely]] {
            capture->record(turn.worker, turn.now, frames, port, event, why);
        }
    }

    Counters counters;
    StageTimer timer{counters};
    Sampler sampler;

private:
    TableView* table_ = nullptr;
};

}  // namespace iops

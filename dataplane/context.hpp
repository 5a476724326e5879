// The state that the stages of one worker share.
#pragma once

#include <rte_cycles.h>

#include "dataplane/host.hpp"
#include "dataplane/outbox.hpp"
#include "dataplane/site.hpp"

namespace iops {

struct Kernels;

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

struct Context {
    Context(const Kernels& chosen, unsigned worker_number, unsigned worker_count, uint32_t queue_capacity)
        : kernels(chosen),
          worker(worker_number),
          workers(worker_count),
          queues{ClassQueue(queue_capacity), ClassQueue(queue_capacity), ClassQueue(queue_capacity)},
          fragment_id(worker_number) {}

    /// Counts the packet under its drop name and frees it.
    [[gnu::noinline]] void drop(rte_mbuf* packet, Drop why, PortId port = PortId::sgi);
    /// The same, for a packet that a class had accepted.
    void drop(rte_mbuf* packet, Drop why, Priority priority) {
        counters.classes[index(priority)].dropped += 1;
        drop(packet, why);
    }
    /// Counts the loss of one of the ways out of a packet that has others. The packet stays the caller's.
    void drop_leg(rte_mbuf* packet, Drop why, Priority priority) {
        counters.originated += 1;
        counters.classes[index(priority)].packets += 1;
        rte_pktmbuf_refcnt_update(packet, 1);
        drop(packet, why, priority);
    }

    [[nodiscard]] table::Reader& reader() const { return table->reader; }
    Outbox& outbox(PortId port, Priority priority) { return outboxes[index(port)][index(priority)]; }
    ClassQueue& queue(Priority priority) { return queues[index(priority)]; }
    [[nodiscard]] const ClassTuning& tuning(Priority priority) const { return site->tuning.classes[index(priority)]; }
    [[nodiscard]] uint64_t active_lanes() const {
        return queues[0].active_lanes() | queues[1].active_lanes() | queues[2].active_lanes();
    }
    [[nodiscard]] bool is_too_old(Nanos arrived, Priority priority) const {
        return tuning(priority).max_age != 0 && now - arrived > tuning(priority).max_age;
    }
    /// This worker's part of a rate that all the workers share.
    [[nodiscard]] uint64_t share_of(uint32_t rate) const { return (rate + workers - 1) / workers; }

    Counters counters;
    StageTimer timer{counters};
    const Kernels& kernels;
    const unsigned worker;
    const unsigned workers;
    const Site* site = nullptr;
    TableView* table = nullptr;
    Nanos now = 0;

    /// For this burst: nothing waits for the SGi port, so private packets skip the queues.
    bool direct = false;
    /// For this burst: the table's count of raised classes when it began.
    uint32_t raises = 0;
    /// For this burst: what each packet adds to its user's and group's counters. 0 in a burst that is not sampled.
    unsigned weight = 1;

    std::array<ClassQueue, priority_count> queues;
    std::array<uint32_t, priority_count> moved_up{};  ///< jobs in each queue that are now in a higher one
    std::array<std::array<Outbox, priority_count>, port_count> outboxes;
    std::array<Outbox, port_count> host_outboxes;  ///< the kernel's frames that are not for handsets
    std::array<std::array<unsigned, priority_count>, port_count> next_lane{};

    RateLimit icmp_limit;
    std::array<HostLimits, port_count> host_limits;
    uint32_t fragment_id;
    /// A group packet with all that its unicast copies have in common. Copying may read past the frame's end.
    alignas(64) std::array<uint8_t, max_mtu + 256> stencil{};
};

}  // namespace iops

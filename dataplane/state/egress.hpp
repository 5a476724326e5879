// All that waits to leave one worker, by either port.
//
// A packet waits as a Job in the queue of its class, in a lane that a shaper may hold back. The replicate stage turns
// it into frames in the port's transmit buffer for that class, and the transmit stage offers those to the port. No
// packet overtakes an earlier one of its flow, even when the flow's class rises.
#pragma once

#include "dataplane/state/accounting.hpp"
#include "dataplane/state/tx_buffer.hpp"

namespace iops {

/// How much a lane may put in the transmit buffer now. The last packet may go past either bound.
struct Credit {
    int frames;
    int64_t bytes;

    [[nodiscard]] bool has_room() const { return frames > 0 && bytes > 0; }
};

template <class Address>
Job make_job(const Turn& turn, rte_mbuf* packet, Job::Kind kind) {
    const auto bit = static_cast<uint8_t>(table::hash(destination_of<Address>(ip_of(packet))) >> 26U);
    return {.packet = packet, .frame = frame_of(packet), .arrived = turn.now, .kind = kind, .destination_bit = bit};
}

/// The bearer copies of one batch that skip the class queues, because nothing waits. The classify stage lists them, and
/// the copier makes them together. Each packet's copies are adjacent, and hold one reference to it.
struct StraightCopies {
    static constexpr unsigned capacity = 64;
    struct Copy {
        rte_mbuf* packet;
        const table::Group* group;
        const BearerRoute* route;
    };

    unsigned count = 0;
    std::array<Copy, capacity> copies{};
};

class Egress {
public:
    /// It counts what it accepts and what it sheds.
    Egress(Accounting& accounting, uint32_t queue_capacity)
        : accounting_(accounting),
          queues_{ClassQueue(queue_capacity), ClassQueue(queue_capacity), ClassQueue(queue_capacity)} {}

    void enqueue(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& job);
    /// Queues a finished frame that we or the kernel made. It takes the class of the user that it is for.
    void enqueue_own(const Turn& turn, rte_mbuf* frame);
    /// Whether `enqueue` would shed this sender's packet for the SGi port at once.
    [[nodiscard]] bool would_shed(const Turn& turn, Priority priority, table::Tag sender) {
        return queues_[index(priority)].would_refuse(sgi_lane, sender, turn.tuning(priority).queue_limit);
    }
    /// Moves the finished frames that have the addresses of `packet` from the port's lower classes into this one.
    void promote_frames(Priority priority, PortId port, const rte_mbuf* packet);

    /// Gives `serve(job, credit)` the jobs of one class for the port: its lanes in turn, within the port's and the
    /// bearers' rates. `serve` returns false for a job that has to be resumed. Returns how much of `frames` was used.
    template <class Serve>
    int dequeue(const Turn& turn, PortId port, Priority priority, int frames, Serve serve);
    /// Counts a frame that waited for no rate against the rates, so that what follows it waits.
    static void charge(const Turn& turn, Lane lane, unsigned bytes);

    TxBuffer& tx_buffer(PortId port, Priority priority) { return tx_buffers_[index(port)][index(priority)]; }
    /// For the kernel's frames that are not for handsets.
    TxBuffer& host_tx_buffer(PortId port) { return host_tx_buffers_[index(port)]; }

    [[nodiscard]] bool has_jobs() const { return active_lanes() != 0; }
    [[nodiscard]] bool has_jobs(PortId port) const { return (active_lanes() >> index(port) & 1U) != 0; }
    [[nodiscard]] unsigned frames_for(PortId port) const {
        const auto& buffers = tx_buffers_[index(port)];
        return buffers[0].size + buffers[1].size + buffers[2].size;
    }
    /// Whether a packet for the port would find nothing ahead of it, and no rate.
    [[nodiscard]] bool is_clear(const Turn& turn, PortId port) const {
        return turn.snapshot.tuning.rate[index(port)] == 0 && !has_jobs(port) && frames_for(port) == 0;
    }
    [[nodiscard]] bool is_nearly_full(const Turn& turn) const;
    [[nodiscard]] const ClassQueue& queue(Priority priority) const { return queues_[index(priority)]; }
    /// As of the last `count_backlog`.
    [[nodiscard]] bool has_backlog() const { return has_backlog_; }
    /// Publishes how much waits in each class.
    void count_backlog();

    /// Drops everything that waits for the port, as link_down.
    void flush(const Turn& turn, PortId port);
    /// Does that for each port that is down, and returns which are up.
    std::array<bool, port_count> flush_ports_that_are_down(const Turn& turn);
    /// Does that for the ports that `next` no longer has.
    void prepare_for(const Turn& turn, const Snapshot& next);

    StraightCopies straight;

private:
    [[nodiscard]] uint64_t active_lanes() const {
        return queues_[0].active_lanes() | queues_[1].active_lanes() | queues_[2].active_lanes();
    }
    void push(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& job);
    void promote_jobs(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& newest);
    template <class Serve>
    void serve_lane(const Turn& turn, Priority priority, Lane lane, Credit& credit, Serve& serve);
    void flush(const Turn& turn, PortId port, TxBuffer& buffer, Priority priority);

    Accounting& accounting_;
    std::array<ClassQueue, priority_count> queues_;
    std::array<uint32_t, priority_count> moved_up_{};  ///< jobs in each queue that are now in a higher one
    std::array<std::array<unsigned, priority_count>, port_count> next_lane_{};
    bool has_backlog_ = false;
    std::array<std::array<TxBuffer, priority_count>, port_count> tx_buffers_;
    std::array<TxBuffer, port_count> host_tx_buffers_;
};

template <class Serve>
int Egress::dequeue(const Turn& turn, PortId port, Priority priority, int frames, Serve serve) {
    const Snapshot& snapshot = turn.snapshot;
    uint64_t lanes = queues_[index(priority)].active_lanes() & snapshot.lanes_of(port);
    if (lanes == 0) return 0;
    Shaper& port_shaper = (*snapshot.shapers)[index(port)];
    const uint64_t port_rate = snapshot.tuning.rate[index(port)];
    const int64_t allowance = port_shaper.allowance(port_rate, priority, turn.now);
    Credit left{frames, allowance};
    unsigned& next_lane = next_lane_[index(port)][index(priority)];
    while (lanes != 0 && left.has_room()) {
        const auto skipped = static_cast<unsigned>(std::countr_zero(std::rotr(lanes, static_cast<int>(next_lane))));
        const auto lane = static_cast<Lane>((next_lane + skipped) % max_lanes);
        lanes &= ~(uint64_t{1} << lane);
        next_lane = (lane + 1U) % max_lanes;

        Shaper& lane_shaper = (*snapshot.shapers)[lane];
        const int64_t given =
            std::min(left.bytes, lane_shaper.allowance(snapshot.lane_rates[lane], priority, turn.now));
        Credit credit{left.frames, given};
        serve_lane(turn, priority, lane, credit, serve);
        lane_shaper.charge(snapshot.lane_rates[lane], given - credit.bytes, turn.now);
        left = {credit.frames, left.bytes - (given - credit.bytes)};
    }
    port_shaper.charge(port_rate, allowance - left.bytes, turn.now);
    return frames - left.frames;
}

template <class Serve>
void Egress::serve_lane(const Turn& turn, Priority priority, Lane lane, Credit& credit, Serve& serve) {
    ClassQueue& queue = queues_[index(priority)];
    while (credit.has_room() && (queue.active_lanes() >> lane & 1U) != 0) {
        Job& job = queue.front(lane);
        if (job.packet == nullptr) {
            moved_up_[index(priority)]--;
            credit.frames--;
        } else if (!job.started && turn.is_too_old(job.arrived, priority)) {
            accounting_.drop(turn, job.packet, Drop::too_old, priority);
            credit.frames--;
        } else if (serve(job, credit)) {
            accounting_.of(priority).waited += static_cast<uint64_t>(turn.now - job.arrived);
        } else {
            return;
        }
        queue.pop(lane);
    }
}

}  // namespace iops

#include "dataplane/state/egress.hpp"

namespace iops {
namespace {

/// The sender that the kernel's frames and our own are queued under. No user has this tag.
const table::Tag own_sender{UINT32_MAX};

/// The classes below `priority`, highest first. For one sender and destination, that is also oldest first.
std::span<const Priority> classes_below(Priority priority) {
    return std::span(by_urgency).last(index(priority));
}

}  // namespace

void Egress::enqueue(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& job) {
    if (priority != Priority::normal) {
        promote_frames(priority, turn.snapshot.port_of(lane), job.packet);
        promote_jobs(turn, priority, lane, sender, job);
    }
    push(turn, priority, lane, sender, job);
}

void Egress::enqueue_own(const Turn& turn, rte_mbuf* frame) {
    accounting_.counters.originated += 1;
    const table::UserValue receiver =
        destination_ip(ip_of(frame)).visit([&](auto address) { return turn.table.user(address); });
    push(turn, receiver ? receiver.priority() : Priority::normal, sgi_lane, own_sender,
         {.packet = frame, .frame = frame_of(frame), .arrived = turn.now, .kind = Job::Kind::ready});
}

void Egress::push(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& job) {
    ClassQueue& queue = queues_[index(priority)];
    const uint32_t size_before = queue.size();
    accounting_.of(priority).packets += 1;
    if (rte_mbuf* shed = queue.push(lane, sender, job, turn.tuning(priority).queue_limit)) {
        accounting_.drop(turn, shed, Drop::queue_full, priority);
    } else if (queue.size() == size_before) {
        moved_up_[index(priority)]--;  // the job that made room was an empty one
    }
}

/// Moves the sender's waiting packets for the same destination up into this class, ahead of the new one.
void Egress::promote_jobs(const Turn& turn, Priority priority, Lane lane, table::Tag sender, const Job& newest) {
    for (const Priority lower : classes_below(priority)) {
        queues_[index(lower)].for_each_of(lane, sender, newest.destination_bit, [&](Job& job) {
            if (destination_ip(ip_of(job.packet)) != destination_ip(ip_of(newest.packet))) return;
            const Job moved = job;
            job.packet = nullptr;
            job.started = false;
            moved_up_[index(lower)]++;
            if (!moved.started && turn.is_too_old(moved.arrived, lower))
                return accounting_.drop(turn, moved.packet, Drop::too_old, lower);
            push(turn, priority, lane, sender, moved);
        });
    }
}

void Egress::promote_frames(Priority priority, PortId port, const rte_mbuf* packet) {
    TxBuffer& higher = tx_buffer(port, priority);
    const Nanos flow = TxBuffer::copy_of(ip_of(packet));
    for (const Priority lower : classes_below(priority)) {
        TxBuffer& buffer = tx_buffer(port, lower);
        buffer.keep_if([&](unsigned i) {
            const Nanos its_flow = buffer.is_copy(i) ? buffer.arrivals[i] : TxBuffer::copy_of(ip_of(buffer.frames[i]));
            if (its_flow != flow || higher.size >= TxBuffer::capacity - max_burst) return true;
            higher.add(buffer.frames[i], buffer.arrivals[i]);
            return false;
        });
    }
}

void Egress::charge(const Turn& turn, Lane lane, unsigned bytes) {
    const Snapshot& snapshot = turn.snapshot;
    const size_t port = index(snapshot.port_of(lane));
    (*snapshot.shapers)[port].charge(snapshot.tuning.rate[port], bytes, turn.now);
    (*snapshot.shapers)[lane].charge(snapshot.lane_rates[lane], bytes, turn.now);
}

bool Egress::is_nearly_full(const Turn& turn) const {
    return std::any_of(by_urgency.begin(), by_urgency.end(), [&](Priority priority) {
        const uint32_t size = queues_[index(priority)].size();
        return size != 0 && size + 2 * turn.snapshot.tuning.burst > turn.tuning(priority).queue_limit;
    });
}

void Egress::count_backlog() {
    bool any = false;
    for (const Priority priority : by_urgency) {
        const uint32_t jobs = queues_[index(priority)].size();
        unsigned waiting = jobs - moved_up_[index(priority)];
        any = any || jobs != 0;
        for (const PortId port : port_ids) {
            const TxBuffer& buffer = tx_buffer(port, priority);
            waiting += buffer.packets + (priority == Priority::normal ? host_tx_buffer(port).size : 0);
            any = any || buffer.size != 0 || waiting != 0;
        }
        accounting_.of(priority).queued.set(waiting);
    }
    has_backlog_ = any;
}

void Egress::flush(const Turn& turn, PortId port) {
    for (const Priority priority : by_urgency) {
        flush(turn, port, tx_buffer(port, priority), priority);
        ClassQueue& queue = queues_[index(priority)];
        while (const uint64_t lanes = queue.active_lanes() & turn.snapshot.lanes_of(port)) {
            const auto lane = static_cast<Lane>(std::countr_zero(lanes));
            if (rte_mbuf* packet = queue.front(lane).packet) {
                accounting_.drop(turn, packet, Drop::link_down, priority);
            } else {
                moved_up_[index(priority)]--;
            }
            queue.pop(lane);
        }
    }
    flush(turn, port, host_tx_buffer(port), Priority::normal);
}

void Egress::flush(const Turn& turn, PortId port, TxBuffer& buffer, Priority priority) {
    ClassCounters& of_class = accounting_.of(priority);
    // The packets that these copies came from are counted already.
    accounting_.counters.originated += buffer.size - buffer.packets;
    of_class.packets += buffer.size - buffer.packets;
    of_class.dropped += buffer.size;
    for (rte_mbuf* frame : std::span(buffer.frames.data(), buffer.size))
        accounting_.drop(turn, frame, Drop::link_down, port);
    buffer.clear();
}

std::array<bool, port_count> Egress::flush_ports_that_are_down(const Turn& turn) {
    std::array<bool, port_count> up{};
    for (const PortId port : port_ids) {
        const PortIo* io = turn.snapshot.port(port).io.get();
        up[index(port)] = io != nullptr && io->is_up();
        if (!up[index(port)] && (port == PortId::sgi || port == turn.snapshot.bearer_port)) flush(turn, port);
    }
    return up;
}

void Egress::prepare_for(const Turn& turn, const Snapshot& next) {
    // A port's buffers go with it, and every waiting packet is in one of the SGi port's.
    for (const PortId port : port_ids) {
        if (turn.snapshot.sgi().io != next.sgi().io || turn.snapshot.port(port).io != next.port(port).io)
            flush(turn, port);
    }
    count_backlog();
}

}  // namespace iops

// One turn of a worker: receive, parse, classify, replicate, transmit.
#include "dataplane/pipeline.hpp"

#include "dataplane/stages/replicate.hpp"
#include "dataplane/stages/transmit.hpp"

namespace iops {

Pipeline::State Pipeline::turn(Nanos now) {
    now_ = now;
    const Turn turn = this_turn();
    accounting_.start_turn();
    if (now >= copier_.next_map_due()) [[unlikely]] {
        reader_->enter();
        copier_.repeat_maps(turn);
        egress_.count_backlog();
    }
    if (now >= standby_.next_due()) [[unlikely]]
        standby_.drop_until(turn, now - Standby::hold_time);
    Paces paces = paces_of_ports();
    const bool is_slow = std::min(paces[0], paces[1]) != PortIo::unpaced;
    unsigned arrived = 0;
    for (unsigned queue = worker_; queue < rx_queues_[index(PortId::sgi)]; queue += workers_) {
        const unsigned count = take_calls(turn, queue, is_slow);
        // When even reading cannot keep up, to send less would save nothing.
        if (count >= most_read) paces.fill(PortIo::unpaced);
        arrived += count;
    }
    for (unsigned queue = worker_; queue < rx_queues_[index(PortId::mb2u)]; queue += workers_)
        arrived += slow_path_.to_host(turn, PortId::mb2u, receive(turn, PortId::mb2u, queue, received_, accounting_));
    if (SlowPath::poll_host(turn)) {
        reader_->enter();
        arrived += slow_path_.from_host(turn);
    }
    // Sending more than was read lets a backlog of private packets drain even while the receive ring stays full.
    if ((arrived != 0 || egress_.has_backlog()) &&
        (send(turn, turn.snapshot.tuning.burst / 2 + arrived, paces) || arrived != 0))
        return State::busy;
    reader_->leave();
    const auto needs_turns = [&](const PortState& port) { return port.io && port.io->needs_turns(worker_); };
    return egress_.has_backlog() || std::ranges::any_of(turn.snapshot.ports, needs_turns) ? State::waiting
                                                                                          : State::idle;
}

/// Reading is what finds an emergency packet, and it lets us choose what to shed before the NIC sheds blindly. So where
/// a port is slow to send, this empties the ring first. Otherwise it reads up to four bursts while packets wait.
unsigned Pipeline::take_calls(const Turn& turn, unsigned queue, bool is_slow) {
    const PortState& sgi = turn.snapshot.sgi();
    const unsigned most = is_slow ? most_read : 4 * turn.snapshot.tuning.burst;
    unsigned total = 0;
    while (total < most && !(sgi.replay && egress_.is_nearly_full(turn))) {
        const std::span packets = standby_.has_any() && !turn.snapshot.standing_by
                                      ? standby_.release({received_.data(), turn.snapshot.tuning.burst})
                                      : receive(turn, PortId::sgi, queue, received_, accounting_);
        if (packets.empty()) break;
        reader_->enter();  // with the packets in hand, which puts every acknowledged change in force for them
        const Burst burst{egress_.is_clear(turn, PortId::sgi), egress_.is_clear(turn, turn.snapshot.bearer_port),
                          turn.table.raises(), accounting_.sampler.weight(turn.now, packets.size())};
        for (size_t at = 0; at < packets.size(); at += batch_size) {
            const std::span batch = packets.subspan(at, std::min(batch_size, packets.size() - at));
            simd_.parse(turn, sgi.checks_mac ? keep_own_frames(turn, batch, slow_path_) : batch, parsed_, slow_path_,
                        accounting_);
            accounting_.timer.finished(Stage::parse);
            if (turn.snapshot.standing_by) [[unlikely]] {
                standby_.hold(turn, parsed_);
                continue;
            }
            simd_.classify(turn, burst, parsed_, egress_, slow_path_, accounting_);
            accounting_.timer.finished(Stage::classify);
            if (egress_.straight.count != 0) copier_.send_straight(turn, burst);
        }
        total += static_cast<unsigned>(packets.size());
        if (packets.size() < turn.snapshot.tuning.burst || !(is_slow || egress_.has_jobs())) break;
    }
    return total;
}

/// Strict priority: makes up to about `budget` frames for each port, class by class, and sends no more than its pace.
/// True if anything moved.
bool Pipeline::send(const Turn& turn, unsigned budget, Paces paces) {
    reader_->enter();
    const uint64_t sent_before = accounting_.counters.frames_sent();
    std::array<int, port_count> left{static_cast<int>(budget), static_cast<int>(budget)};
    const std::array<bool, port_count> is_up = egress_.flush_ports_that_are_down(turn);
    for (const Priority priority : by_urgency) {
        for (const PortId port : port_ids) {
            if (!is_up[index(port)]) continue;
            unsigned& room = paces[index(port)];  // 0 once its ring has refused a frame
            const auto drain = [&](TxBuffer& buffer) {
                if (room != 0 && buffer.size != 0) room = transmit(turn, port, priority, buffer, room, accounting_);
                return room != 0;
            };
            if (priority == Priority::normal) drain(egress_.host_tx_buffer(port));
            for (int& frames = left[index(port)]; drain(egress_.tx_buffer(port, priority)) && frames > 0;) {
                const int most = std::min(frames, static_cast<int>(std::min(room, turn.snapshot.tuning.burst)));
                const int used = replicate(turn, port, priority, most, egress_, copier_, accounting_);
                if (used == 0) break;
                frames -= used;
            }
        }
        // A class that used a whole budget may have more to do, and the processor is its first.
        if (left[0] <= 0 || left[1] <= 0) break;
    }
    egress_.count_backlog();
    const uint64_t sent = accounting_.counters.frames_sent() - sent_before;
    tell_port_what_is_wanted(turn, sent);
    return left[0] <= 0 || left[1] <= 0 || sent != 0;
}

void Pipeline::tell_port_what_is_wanted(const Turn& turn, uint64_t sent) {
    const unsigned wanted =
        saturation_.wanted(egress_.queue(Priority::normal), turn.tuning(Priority::normal).queue_limit, sent);
    if (std::exchange(normal_wanted_, wanted) == Saturation::all && wanted == Saturation::all) return;
    for (unsigned queue = worker_; queue < rx_queues_[index(PortId::sgi)]; queue += workers_)
        turn.snapshot.sgi().io->expect_normal(queue, wanted);
}

}  // namespace iops

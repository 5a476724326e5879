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
    unsigned arrived = 0;
    for (unsigned queue = worker_; queue < rx_queues_[index(PortId::sgi)]; queue += workers_)
        arrived += take_calls(turn, queue);
    for (unsigned queue = worker_; queue < rx_queues_[index(PortId::mb2u)]; queue += workers_)
        arrived += slow_path_.to_host(turn, PortId::mb2u, receive(turn, PortId::mb2u, queue, received_, accounting_));
    if (SlowPath::poll_host(turn)) {
        reader_->enter();
        arrived += slow_path_.from_host(turn);
    }
    // Sending more than was read lets a backlog of private packets drain even while the receive ring stays full.
    if ((arrived != 0 || egress_.has_backlog()) &&
        (send(turn, turn.snapshot.tuning.burst / 2 + arrived) || arrived != 0))
        return State::busy;
    reader_->leave();
    return egress_.has_backlog() ? State::waiting : State::idle;
}

/// While packets wait, it reads up to four full bursts: reading is what finds an emergency packet, and it lets us
/// choose what to shed before the NIC sheds blindly.
unsigned Pipeline::take_calls(const Turn& turn, unsigned queue) {
    const PortState& sgi = turn.snapshot.sgi();
    unsigned total = 0;
    for (unsigned round = 0; round < 4 && !(sgi.replay && egress_.is_nearly_full(turn)); round++) {
        const std::span packets = receive(turn, PortId::sgi, queue, received_, accounting_);
        if (packets.empty()) break;
        reader_->enter();  // with the packets in hand, which puts every acknowledged change in force for them
        const Burst burst{egress_.is_clear(turn), turn.table.raises(),
                          accounting_.sampler.weight(turn.now, packets.size())};
        for (size_t at = 0; at < packets.size(); at += batch_size) {
            const std::span batch = packets.subspan(at, std::min(batch_size, packets.size() - at));
            simd_.parse(turn, sgi.checks_mac ? keep_own_frames(turn, batch, slow_path_) : batch, parsed_, slow_path_,
                        accounting_);
            accounting_.timer.finished(Stage::parse);
            simd_.classify(turn, burst, parsed_, egress_, slow_path_, accounting_);
            accounting_.timer.finished(Stage::classify);
        }
        total += static_cast<unsigned>(packets.size());
        if (packets.size() < turn.snapshot.tuning.burst || !egress_.has_jobs()) break;
    }
    return total;
}

/// Strict priority: makes and sends up to about `budget` frames for each port, class by class. True if anything moved.
bool Pipeline::send(const Turn& turn, unsigned budget) {
    reader_->enter();
    const uint64_t sent_before = accounting_.counters.frames_sent();
    std::array<int, port_count> left{static_cast<int>(budget), static_cast<int>(budget)};
    std::array<bool, port_count> open = egress_.flush_ports_that_are_down(turn);  // until its ring refuses a frame
    for (const Priority priority : by_urgency) {
        for (const PortId port : port_ids) {
            const auto drain = [&](TxBuffer& buffer) {
                bool& is_open = open[index(port)];
                return is_open = is_open && (buffer.size == 0 || transmit(turn, port, priority, buffer, accounting_));
            };
            if (priority == Priority::normal) drain(egress_.host_tx_buffer(port));
            for (int& frames = left[index(port)]; drain(egress_.tx_buffer(port, priority)) && frames > 0;) {
                const int used = replicate(turn, port, priority, std::min<int>(frames, turn.snapshot.tuning.burst),
                                           egress_, copier_, accounting_);
                if (used == 0) break;
                frames -= used;
            }
        }
        // A class that used a whole budget may have more to do, and the processor is its first.
        if (left[0] <= 0 || left[1] <= 0) break;
    }
    egress_.count_backlog();
    return left[0] <= 0 || left[1] <= 0 || accounting_.counters.frames_sent() != sent_before;
}

}  // namespace iops

// One worker's packet path. It is given its clock and its ports, so tests and `iopsctl explain` run the real thing.
#pragma once

#include "dataplane/stages/copies/copier.hpp"
#include "dataplane/stages/receive.hpp"
#include "dataplane/stages/standby.hpp"
#include "dataplane/state/saturation.hpp"

namespace iops {

class Pipeline {
public:
    enum class State {
        busy,     ///< packets moved
        waiting,  ///< packets wait for a rate limit or a transmit ring
        idle,
    };

    Pipeline(const SimdLoops& simd, unsigned worker, unsigned workers, uint32_t queue_capacity)
        : simd_(simd),
          worker_(worker),
          workers_(workers),
          egress_(accounting_, queue_capacity),
          copier_(simd, worker, egress_, accounting_) {}

    /// Switches to `next`, which has to stay until the next call or `stop`. Keeps nothing of the old one.
    void configure(const Snapshot& next) {
        if (snapshot_ != nullptr) {
            reader_->leave();
            if (next.sgi().io != snapshot_->sgi().io) standby_.drop_until(this_turn(), INT64_MAX);
            egress_.prepare_for(this_turn(), next);
        }
        snapshot_ = &next;
        TableView& table = *next.tables[worker_];
        reader_ = &table.reader;
        accounting_.use(table);
        copier_.use(next, table);
        for (const PortId port : port_ids)
            rx_queues_[index(port)] = next.port(port).io ? next.port(port).io->receive_queues() : 0;
    }
    /// Reads each queue, and sends a bounded amount.
    State turn(Nanos now);
    /// Drops what still waits.
    void stop() {
        if (snapshot_ == nullptr) return;
        reader_->leave();
        standby_.drop_until(this_turn(), INT64_MAX);
        for (const PortId port : port_ids) egress_.flush(this_turn(), port);
        egress_.count_backlog();
        snapshot_ = nullptr;
    }

    /// When it next needs a turn, even if no packet comes.
    [[nodiscard]] Nanos next_timer() const { return std::min(copier_.next_map_due(), standby_.next_due()); }
    [[nodiscard]] const Counters& counters() const { return accounting_.counters; }

private:
    using Paces = std::array<unsigned, port_count>;
    /// From one queue in one turn. No receive ring holds more.
    static constexpr unsigned most_read = 4096;

    [[nodiscard]] Turn this_turn() const { return {*snapshot_, *reader_, now_, worker_, workers_}; }
    [[nodiscard]] Paces paces_of_ports() const {
        const auto pace = [&](const PortState& port) { return port.io ? port.io->pace(worker_) : PortIo::unpaced; };
        return {pace(snapshot_->ports[0]), pace(snapshot_->ports[1])};
    }
    unsigned take_calls(const Turn& turn, unsigned queue, bool is_slow);
    bool send(const Turn& turn, unsigned budget, Paces paces);
    void tell_port_what_is_wanted(const Turn& turn, uint64_t sent);

    Accounting accounting_;
    const SimdLoops& simd_;
    const unsigned worker_;
    const unsigned workers_;
    const Snapshot* snapshot_ = nullptr;
    table::Reader* reader_ = nullptr;
    Nanos now_ = 0;
    Saturation saturation_;
    unsigned normal_wanted_ = Saturation::all;  ///< as the SGi port was last told
    std::array<unsigned, port_count> rx_queues_{};
    Egress egress_;
    SlowPath slow_path_{egress_, accounting_};
    Copier copier_;
    RxBuffer received_{};
    ParsedBurst parsed_{};
    Standby standby_{slow_path_, accounting_};
};

}  // namespace iops

// One worker's packet path. It is given its clock and its ports, so tests and `iopsctl explain` run the real thing.
#pragma once

#include "dataplane/kernels.hpp"
#include "dataplane/parse.hpp"

namespace iops {

class Pipeline {
public:
    enum class State {
        busy,     ///< packets moved
        waiting,  ///< packets wait for a rate limit or a transmit ring
        idle,
    };

    Pipeline(const Kernels& kernels, unsigned worker, unsigned workers, uint32_t queue_capacity)
        : context_(kernels, worker, workers, queue_capacity) {}

    /// Switches to `site`, which must stay until the next call or `stop`. Keeps nothing of the old one.
    void configure(const Site& site);
    /// Receives a burst, and sends a bounded amount.
    State turn(Nanos now);
    /// Drops what still waits.
    void stop();

    /// When it next needs a turn, even if no packet comes.
    [[nodiscard]] Nanos next_timer() const { return context_.table->mappings.next_due(); }
    [[nodiscard]] const Counters& counters() const { return context_.counters; }

private:
    unsigned receive_sgi(unsigned queue);
    unsigned receive_mb2u(unsigned queue);
    std::span<rte_mbuf*> receive(PortId port, unsigned queue);
    unsigned sample_weight(size_t packets);
    [[nodiscard]] bool sgi_is_clear() const;
    [[nodiscard]] bool is_nearly_full() const;
    bool update_backlog();

    Context context_;
    std::array<rte_mbuf*, max_burst> received_{};
    ParsedBurst parsed_{};
    std::array<unsigned, port_count> receive_queues_{};
    bool has_backlog_ = false;
    Nanos window_end_ = 0;
    size_t window_packets_ = 0;
    size_t last_window_packets_ = 0;
    unsigned unsampled_bursts_ = 0;
};

}  // namespace iops

// A port, as the pipeline sees it. Tests supply their own. Each call moves a whole burst.
#pragma once

#include <rte_mbuf.h>

#include <span>

namespace iops {

class PortIo {
public:
    static constexpr unsigned unpaced = 1U << 30U;

    PortIo() = default;
    PortIo(const PortIo&) = delete;
    PortIo& operator=(const PortIo&) = delete;
    virtual ~PortIo() = default;

    [[nodiscard]] virtual unsigned receive_queues() const = 0;
    /// Fewer than it has room for means that the queue is empty.
    virtual unsigned receive(unsigned queue, std::span<rte_mbuf*> frames) = 0;
    /// Takes the first so many frames. The rest stay the caller's.
    virtual unsigned transmit(unsigned queue, std::span<rte_mbuf*> frames) = 0;
    [[nodiscard]] virtual bool is_up() const = 0;
    /// Where buffers for frames that leave by this port come from.
    [[nodiscard]] virtual rte_mempool* pool() const = 0;

    /// How many frames to send at a time, so that reading is never put off for long. `unpaced`: any number.
    [[nodiscard]] virtual unsigned pace(unsigned /*queue*/) const { return unpaced; }
    /// The worker would shed all but so many more normal packets, whichever they are. The port may save it the trouble.
    virtual void expect_normal(unsigned /*queue*/, unsigned /*most*/) {}
    /// Whether frames that it has taken will leave only if the worker goes on turning.
    [[nodiscard]] virtual bool needs_turns(unsigned /*queue*/) const { return false; }
    /// A descriptor that becomes readable when the queue has frames, or -1.
    [[nodiscard]] virtual int wake_fd(unsigned /*queue*/) const { return -1; }
};

}  // namespace iops

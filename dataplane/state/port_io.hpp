// A port, as the pipeline sees it. Tests supply their own. Each call moves a whole burst.
#pragma once

#include <rte_mbuf.h>

#include <span>

namespace iops {

class PortIo {
public:
    PortIo() = default;
    PortIo(const PortIo&) = delete;
    PortIo& operator=(const PortIo&) = delete;
    virtual ~PortIo() = default;

    [[nodiscard]] virtual unsigned receive_queues() const = 0;
    virtual unsigned receive(unsigned queue, std::span<rte_mbuf*> frames) = 0;
    /// Takes the first so many frames. The rest stay the caller's.
    virtual unsigned transmit(unsigned queue, std::span<rte_mbuf*> frames) = 0;
    [[nodiscard]] virtual bool is_up() const = 0;
    /// Where buffers for frames that leave by this port come from.
    [[nodiscard]] virtual rte_mempool* pool() const = 0;

    /// Frees the buffers of frames that have left. Called when a worker has nothing else to do.
    virtual void reclaim(unsigned /*queue*/) {}
    /// A descriptor that becomes readable when the queue has frames, or -1.
    [[nodiscard]] virtual int wake_fd(unsigned /*queue*/) const { return -1; }
};

}  // namespace iops

#include "dataplane/ports/port.hpp"

namespace iops {

unsigned Port::receive(unsigned queue, std::span<rte_mbuf*> frames) {
    const unsigned count = read(queue, frames);
    // A frame proves that the link is back, before the main thread has heard.
    if (count != 0 && !up_.load(std::memory_order_relaxed)) set_up(true);
    return count;
}

unsigned Port::transmit(unsigned queue, std::span<rte_mbuf*> frames) {
    const uint64_t start = rte_rdtsc();
    const unsigned sent = outlet_.is_in_use() ? write_or_divert(queue, frames) : write(queue, frames);
    paces_[queue].note(sent, static_cast<Nanos>(static_cast<double>(rte_rdtsc() - start) * nanos_per_cycle_));
    return sent;
}

unsigned Port::write_or_divert(unsigned queue, std::span<rte_mbuf*> frames) {
    unsigned sent = 0;
    while (sent < frames.size()) {
        const std::span rest = frames.subspan(sent);
        const bool diverted = InterfaceOutlet::takes(rest.front());
        const std::span run(rest.begin(), std::ranges::find(rest, !diverted, InterfaceOutlet::takes));
        if (diverted) outlet_.send(run);
        const size_t taken = diverted ? run.size() : write(queue, run);
        sent += static_cast<unsigned>(taken);
        if (taken < run.size()) break;
    }
    return sent;
}

}  // namespace iops

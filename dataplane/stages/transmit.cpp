#include "dataplane/stages/transmit.hpp"

#include "dataplane/packet/vlan.hpp"

namespace iops {

unsigned transmit(const Turn& turn, PortId port, Priority priority, TxBuffer& buffer, unsigned most,
                  Accounting& accounting) {
    const PortState& state = turn.snapshot.port(port);
    const std::span frames(buffer.frames.data(), std::min(buffer.size, most));
    Accounting::trace(turn, frames.subspan(std::min<size_t>(buffer.captured, frames.size())), port,
                      Capture::Event::sent);
    if (state.vlan != 0) add_vlan(frames, state.vlan);
    const unsigned sent = state.io->transmit(turn.worker, frames);
    accounting.timer.finished(Stage::transmit);
    accounting.counters.ports[index(port)].sent += sent;
    if (sent == buffer.size) [[likely]] {
        accounting.counters.forwarded += buffer.packets;
        buffer.clear();
        return most - sent;
    }

    if (sent < frames.size()) accounting.counters.ports[index(port)].refusals += 1;
    if (state.vlan != 0) {
        strip_vlan(frames.subspan(sent), state.vlan);
        shift_ip_header(frames.subspan(sent), ethernet_bytes);
    }
    buffer.captured = std::max(buffer.captured, static_cast<unsigned>(frames.size()));
    buffer.keep_if([&](unsigned i) {
        if (buffer.is_copy(i)) return i >= sent;  // a fan-out is never cut short
        if (i < sent) {
            accounting.counters.forwarded += 1;
            return false;
        }
        if (!turn.is_too_old(buffer.arrivals[i], priority)) return true;
        accounting.drop(turn, buffer.frames[i], Drop::too_old, priority);
        return false;
    });
    return 0;
}

}  // namespace iops

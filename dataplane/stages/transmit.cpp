#include "dataplane/stages/transmit.hpp"

#include "dataplane/packet/vlan.hpp"

namespace iops {

bool transmit(const Turn& turn, PortId port, Priority priority, TxBuffer& buffer, Accounting& accounting) {
    const PortState& state = turn.snapshot.port(port);
    const std::span frames(buffer.frames.data(), buffer.size);
    Accounting::trace(turn, frames.subspan(buffer.captured), port, Capture::Event::sent);
    if (state.vlan != 0) add_vlan(frames, state.vlan);
    const unsigned sent = state.io->transmit(turn.worker, frames);
    accounting.timer.finished(Stage::transmit);
    accounting.counters.ports[index(port)].sent += sent;
    if (sent == buffer.size) [[likely]] {
        accounting.counters.forwarded += buffer.packets;
        buffer.clear();
        return true;
    }

    accounting.counters.ports[index(port)].refusals += 1;
    if (state.vlan != 0) {
        strip_vlan(frames.subspan(sent), state.vlan);
        shift_ip_header(frames.subspan(sent), ethernet_bytes);
    }
    buffer.captured = buffer.size;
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
    return false;
}

}  // namespace iops

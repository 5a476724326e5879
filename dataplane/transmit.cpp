#include "dataplane/transmit.hpp"

#include "dataplane/capture.hpp"
#include "dataplane/parse.hpp"

namespace iops {
namespace {

/// Moves the checksum offload's idea of the IP header along with the header.
void shift_ip_header(std::span<rte_mbuf* const> frames, unsigned l2_bytes) {
    for (rte_mbuf* frame : frames) {
        if ((frame->ol_flags & RTE_MBUF_F_TX_UDP_CKSUM) != 0) frame->l2_len = l2_bytes & 0x7fU;
    }
}

void add_vlan(std::span<rte_mbuf* const> frames, uint16_t vlan) {
    for (rte_mbuf* frame : frames) {
        const auto macs = load<Macs>(frame_of(frame));
        auto* tagged = reinterpret_cast<uint8_t*>(rte_pktmbuf_prepend(frame, vlan_bytes));
        store(tagged, macs);
        store_be16(tagged + ethertype_at, vlan_ethertype);
        store_be16(tagged + ethernet_bytes, vlan);
    }
    shift_ip_header(frames, ethernet_bytes + vlan_bytes);
}

}  // namespace

bool transmit(Context& context, PortId port, Outbox& outbox, Priority priority) {
    const PortState& state = context.site->port(port);
    const std::span frames(outbox.frames.data(), outbox.size);
    if (Capture* capture = context.site->capture.get()) [[unlikely]] {
        capture->record(context.worker, context.now, frames.subspan(outbox.captured), port, Capture::Event::sent);
    }
    if (state.vlan != 0) add_vlan(frames, state.vlan);
    const unsigned sent = state.wire->transmit(context.worker, frames);
    context.timer.finished(Stage::transmit);
    context.counters.ports[index(port)].sent += sent;
    if (sent == outbox.size) [[likely]] {
        context.counters.forwarded += outbox.packets;
        outbox.clear();
        return true;
    }

    context.counters.ports[index(port)].refusals += 1;
    if (state.vlan != 0) {
        strip_vlan(frames.subspan(sent), state.vlan);
        shift_ip_header(frames.subspan(sent), ethernet_bytes);
    }
    outbox.captured = outbox.size;
    outbox.keep_if([&](unsigned i) {
        if (outbox.is_copy(i)) return i >= sent;  // a fan-out is never cut short
        if (i < sent) {
            context.counters.forwarded += 1;
            return false;
        }
        if (!context.is_too_old(outbox.arrivals[i], priority)) return true;
        context.drop(outbox.frames[i], Drop::too_old, priority);
        return false;
    });
    return false;
}

void abandon(Context& context, PortId port, Outbox& outbox, Priority priority) {
    ClassCounters& of_class = context.counters.classes[index(priority)];
    // The packets that these copies came from are counted already.
    context.counters.originated += outbox.size - outbox.packets;
    of_class.packets += outbox.size - outbox.packets;
    of_class.dropped += outbox.size;
    for (rte_mbuf* frame : std::span(outbox.frames.data(), outbox.size)) context.drop(frame, Drop::link_down, port);
    outbox.clear();
}

}  // namespace iops

// Bearer copies that have nothing to wait for, made a batch at a time.
#include "dataplane/stages/copies/copier.hpp"

namespace iops {

void Copier::use(const Snapshot& snapshot, TableView& table) {
    mappings_ = &table.mappings;
    const PortState& port = snapshot.port(snapshot.bearer_port);
    headers_.clear();
    for (const BearerRoute& route : snapshot.bearers) {
        headers_.push_back(route.tunnels_whole(0, port.mtu)
                               ? TunnelHeader({*route.next_hop, port.mac}, *route.source, route.to, port.udp_offload)
                               : TunnelHeader());
    }
}

void Copier::send_straight(const Turn& turn, const Burst& burst) {
    const std::span copies(egress_.straight.copies.data(), std::exchange(egress_.straight.count, 0));
    const PortId port = turn.snapshot.bearer_port;
    PortIo* io = turn.snapshot.port(port).io.get();
    std::array<rte_mbuf*, StraightCopies::capacity> buffers;
    std::array<rte_mbuf*, StraightCopies::capacity> packets;
    std::array<Wrapping, StraightCopies::capacity> wrappings;
    const bool is_up = io != nullptr && io->is_up();
    const bool has_buffers = is_up && take_buffers(io->pool(), buffers.data(), copies.size());
    const bool saw_a_raise = burst.saw_a_raise(turn);
    unsigned packet_count = 0;
    for (size_t i = 0; i < copies.size(); i++) {
        const auto [packet, group, route] = copies[i];
        const bool is_last = i + 1 == copies.size() || copies[i + 1].packet != packet;
        if (!has_buffers) [[unlikely]] {
            if (is_last) accounting_.drop(turn, packet, is_up ? Drop::queue_full : Drop::link_down, group->priority);
            continue;
        }
        if (saw_a_raise) egress_.promote_frames(group->priority, port, packet);
        map_before(turn, packet, *group, *route, group->priority);  // one that finds no buffer is sent with the next
        const uint8_t* ip = ip_of(packet);
        wrappings[i] = {&header_for(turn, *route), ip, static_cast<uint16_t>(ip_bytes(packet)),
                        static_cast<uint16_t>(next_id(turn)), turn.snapshot.mark(group->priority)};
        egress_.tx_buffer(port, group->priority).add(buffers[i], TxBuffer::copy_of(ip));
        accounting_.of_group(group->tag).out += 1;
        packets[packet_count] = packet;
        packet_count += is_last ? 1 : 0;
    }
    if (!has_buffers) return;
    simd_.wrap({wrappings.data(), copies.size()}, buffers.data());
    std::ranges::for_each(std::span(packets.data(), packet_count), free_packet);
    accounting_.counters.bearer_copies += copies.size();
    accounting_.counters.forwarded += packet_count;
    accounting_.timer.finished(Stage::replicate);
}

}  // namespace iops

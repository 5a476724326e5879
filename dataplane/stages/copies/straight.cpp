// Bearer copies that have nothing to wait for, made a batch at a time.
#include "dataplane/stages/copies/copier.hpp"

namespace iops {
namespace {

template <class T>
using Each = std::array<T, StraightCopies::capacity>;

}  // namespace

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
    const auto is_last_of_packet = [&](size_t i) {
        return i + 1 == copies.size() || copies[i + 1].packet != copies[i].packet;
    };
    PortIo* io = turn.snapshot.port(port).io.get();
    const bool is_up = io != nullptr && io->is_up();
    Each<rte_mbuf*> buffers;
    if (!is_up || !take_buffers(io->pool(), buffers.data(), copies.size())) [[unlikely]] {
        for (size_t i = 0; i < copies.size(); i++) {
            if (is_last_of_packet(i))
                accounting_.drop(turn, copies[i].packet, is_up ? Drop::queue_full : Drop::link_down,
                                 copies[i].group->priority);
        }
        return;
    }

    // Looking up and writing are separate loops, so that the lookups' cache misses overlap with no store among them.
    Each<Wrapping> wrappings;
    Each<Mapping*> mappings;
    Each<Nanos> flows;
    Each<table::Tag> groups;
    const Priority first_class = copies.front().group->priority;
    bool is_plain = !burst.saw_a_raise(turn);
    for (size_t i = 0; i < copies.size(); i++) {
        const auto [packet, group, route] = copies[i];
        const uint8_t* ip = ip_of(packet);
        wrappings[i] = {&header_for(turn, *route), ip, static_cast<uint16_t>(ip_bytes(packet)),
                        static_cast<uint16_t>(next_id(turn)), turn.snapshot.mark(group->priority)};
        mappings[i] = standing_mapping(turn, *group, *route, group->priority);
        flows[i] = TxBuffer::copy_of(ip);
        groups[i] = group->tag;
        is_plain = is_plain && mappings[i] != nullptr && group->priority == first_class;
    }
    simd_.wrap({wrappings.data(), copies.size()}, buffers.data());
    if (is_plain) [[likely]] {
        egress_.tx_buffer(port, first_class).add_copies({buffers.data(), copies.size()}, flows.data());
        for (Mapping* mapping : std::span(mappings.data(), copies.size())) {
            if (mapping != &unneeded_) mappings_->note_packet(*mapping, turn.now);
        }
    } else {
        for (size_t i = 0; i < copies.size(); i++) {
            const auto [packet, group, route] = copies[i];
            if (burst.saw_a_raise(turn)) egress_.promote_frames(group->priority, port, packet);
            map_before(turn, packet, *group, *route, group->priority);  // one that finds no buffer goes with the next
            egress_.tx_buffer(port, group->priority).add(buffers[i], flows[i]);
        }
    }

    Each<rte_mbuf*> packets;
    size_t packet_count = 0;
    for (size_t i = 0; i < copies.size(); i++) {
        accounting_.of_group(groups[i]).out += 1;
        if (is_last_of_packet(i)) packets[packet_count++] = copies[i].packet;
    }
    free_packets({packets.data(), packet_count});
    accounting_.counters.bearer_copies += copies.size();
    accounting_.counters.forwarded += packet_count;
    accounting_.timer.finished(Stage::replicate);
}

}  // namespace iops

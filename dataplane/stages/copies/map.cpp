// Map Group To Bearer and its Unmap (TS 23.180 10.4.5).
#include "dataplane/stages/copies/copier.hpp"

namespace iops {
namespace {

// Counter C17 and timer T17 of TS 24.380.
constexpr unsigned unmap_count = 3;
constexpr Nanos unmap_gap = 200 * millisecond;

/// The worker that carried a call's latest packet is the one that repeats its Map and ends it.
bool another_worker_has_it(const Snapshot& snapshot, const Mapping& mapping) {
    return std::any_of(snapshot.tables.begin(), snapshot.tables.end(), [&](const auto& view) {
        return view->mappings.last_packet(mapping.group) > mapping.last_packet;
    });
}

}  // namespace

/// Sends a UDP payload to the bearer's general purpose subchannel. False when there is no buffer.
bool Copier::send_notice(const Turn& turn, const BearerRoute& route, std::span<const uint8_t> payload,
                         Priority priority) {
    const Snapshot& snapshot = turn.snapshot;
    const Endpoint& to = route.subchannel;
    const Ip from = route.source && route.source->family() == to.address.family()
                        ? *route.source
                        : snapshot.sgi().address[index(to.address.family())].value_or(Ip{});
    std::array<uint8_t, IpHeader<Ip6>::bytes + udp_bytes + table::Notice::longest + wrap_chunk_bytes> packet;
    const size_t length = udp_bytes + payload.size();
    const TransportChecksum checksum = to.address.visit([&]<class Address>(Address destination) {
        using Header = IpHeader<Address>;
        constexpr TransportChecksum of_udp{Header::bytes + udp_checksum_at, true};
        Header::write(packet.data(), from.as<Address>(), destination, IPPROTO_UDP, length);
        Header::seal(packet.data());
        uint8_t* udp = packet.data() + Header::bytes;
        write_udp_header(udp, to.port, length);
        std::copy(payload.begin(), payload.end(), udp + udp_bytes);
        const uint64_t sum = pseudo_header_sum(from.as<Address>(), destination, IPPROTO_UDP, length);
        store(udp + udp_checksum_at, of_udp.finish(sum + sum_of(udp, length)));
        return of_udp;
    });
    const unsigned bytes =
        send_on_bearer(turn, {packet.data(), checksum.at - udp_checksum_at + length}, checksum, route, priority);
    Egress::charge(turn, route.lane, bytes);
    return bytes != 0;
}

/// `mapping` is null when the worker can remember no more. Then every packet of the call has a Map before it.
bool Copier::send_map(const Turn& turn, Mapping* mapping, const table::Notice& notice, const BearerRoute& route,
                      Priority priority) {
    if (!send_notice(turn, route, notice.map(), priority)) return false;
    accounting_.counters.maps += 1;
    if (mapping == nullptr) return true;
    mapping->digest = notice.digest;
    mapping->priority = priority;
    mapping->sent_to = route.to;
    mapping->unmaps_sent = 0;
    mapping->unmap_bytes = notice.unmap_bytes;
    std::copy(notice.unmap().begin(), notice.unmap().end(), mapping->unmap.begin());
    const Tuning& tuning = turn.snapshot.tuning;
    mappings_->wake_at(*mapping, std::min(turn.now + tuning.map_repeat, mapping->last_packet + tuning.silence));
    return true;
}

void Copier::tend_mapping(const Turn& turn, Mapping& mapping) {
    const Snapshot& snapshot = turn.snapshot;
    Mappings& mappings = *mappings_;
    const BearerRoute* route = snapshot.route(mapping.bearer);
    const table::Group* group = mapping.address.visit([&](auto address) { return turn.table.group(address); });
    const table::Notice* notice = group != nullptr ? group->notice(mapping.bearer) : nullptr;
    const PortIo* io = snapshot.port(snapshot.bearer_port).io.get();
    if (snapshot.tuning.map_repeat == 0 || route == nullptr || route->lacks_source() || !route->next_hop ||
        io == nullptr || !io->is_up() ||
        (notice != nullptr && (group->tag != mapping.group || another_worker_has_it(snapshot, mapping)))) {
        return mappings.remove(mapping);
    }
    const Priority priority = group != nullptr ? group->priority : Priority::normal;
    if (egress_.tx_buffer(snapshot.bearer_port, priority).size >= max_burst + TxBuffer::max_fragments) return;
    if (notice != nullptr && mapping.unmaps_sent == 0 && turn.now - mapping.last_packet < snapshot.tuning.silence) {
        send_map(turn, &mapping, *notice, *route, priority);
    } else if (send_notice(turn, *route, {mapping.unmap.data(), mapping.unmap_bytes}, priority)) {
        accounting_.counters.unmaps += 1;
        mapping.digest = 0;
        mappings.wake_at(mapping, turn.now + unmap_gap);
        if (++mapping.unmaps_sent == unmap_count) mappings.remove(mapping);
    }
}

bool Copier::map(const Turn& turn, const rte_mbuf* packet, const table::Group& group, const BearerRoute& route,
                 Priority priority) {
    const table::Notice* notice = group.notice(route.id);
    Mappings& mappings = *mappings_;
    Mapping* mapping = mappings.find(group.tag, route.id);
    if (mapping == nullptr) mapping = mappings.add(group.tag, route.id);
    if (mapping != nullptr) mappings.note_packet(*mapping, turn.now);
    if (!send_map(turn, mapping, *notice, route, priority)) {
        if (mapping != nullptr) mappings.remove(*mapping);
        return false;
    }
    if (mapping != nullptr) mapping->address = destination_ip(ip_of(packet));
    // As a part of the packet's flow, it moves with that if the flow's class rises.
    TxBuffer& tx_buffer = egress_.tx_buffer(turn.snapshot.bearer_port, priority);
    tx_buffer.arrivals[tx_buffer.size - 1] = TxBuffer::copy_of(ip_of(packet));
    return true;
}

void Copier::repeat_maps(const Turn& turn) {
    mappings_->for_each_due(turn.now, [&](Mapping& mapping) { tend_mapping(turn, mapping); });
}

}  // namespace iops

#include "dataplane/map.hpp"

#include "dataplane/tunnel.hpp"

namespace iops {
namespace {

// Counter C17 and timer T17 of TS 24.380.
constexpr unsigned unmap_count = 3;
constexpr Nanos unmap_gap = 200 * millisecond;

/// Sends a UDP payload to the bearer's general purpose subchannel. False when there is no buffer.
bool send_notice(Context& context, const BearerRoute& route, std::span<const uint8_t> payload, Priority priority) {
    const Site& site = *context.site;
    const Endpoint& to = route.subchannel;
    const Ip from = route.source && route.source->family() == to.address.family()
                        ? *route.source
                        : site.sgi().address[index(to.address.family())].value_or(Ip{});
    std::array<uint8_t, IpHeader<Ip6>::bytes + udp_bytes + table::Notice::longest> packet;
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
        send_on_bearer(context, {packet.data(), checksum.at - udp_checksum_at + length}, checksum, route, priority);
    // It waits for no rate, but what follows it does.
    (*site.shapers)[index(site.bearer_port)].charge(site.tuning.rate[index(site.bearer_port)], bytes, context.now);
    (*site.shapers)[route.lane].charge(site.lane_rates[route.lane], bytes, context.now);
    return bytes != 0;
}

/// `mapping` is null when the worker can remember no more. Then every packet of the call has a Map before it.
bool send_map(Context& context, Mapping* mapping, const table::Notice& notice, const BearerRoute& route,
              Priority priority) {
    if (!send_notice(context, route, notice.map(), priority)) return false;
    context.counters.maps += 1;
    if (mapping == nullptr) return true;
    mapping->digest = notice.digest;
    mapping->priority = priority;
    mapping->sent_to = route.to;
    mapping->unmaps_sent = 0;
    mapping->unmap_bytes = notice.unmap_bytes;
    std::copy(notice.unmap().begin(), notice.unmap().end(), mapping->unmap.begin());
    const Tuning& tuning = context.site->tuning;
    context.table->mappings.wake_at(*mapping,
                                    std::min(context.now + tuning.map_repeat, mapping->last_packet + tuning.silence));
    return true;
}

/// The worker that carried a call's latest packet is the one that repeats its Map and ends it.
bool another_worker_has_it(const Site& site, const Mapping& mapping) {
    return std::any_of(site.tables.begin(), site.tables.end(), [&](const auto& view) {
        return view->mappings.last_packet(mapping.group) > mapping.last_packet;
    });
}

void tend_mapping(Context& context, Mapping& mapping) {
    const Site& site = *context.site;
    Mappings& mappings = context.table->mappings;
    const BearerRoute* route = site.route(mapping.bearer);
    const table::Group* group = mapping.address.visit([&](auto address) { return context.reader().group(address); });
    const table::Notice* notice = group != nullptr ? group->notice(mapping.bearer) : nullptr;
    const Wire* wire = site.port(site.bearer_port).wire.get();
    if (site.tuning.map_repeat == 0 || route == nullptr || route->lacks_source() || !route->next_hop ||
        wire == nullptr || !wire->is_up() ||
        (notice != nullptr && (group->tag != mapping.group || another_worker_has_it(site, mapping)))) {
        return mappings.remove(mapping);
    }
    const Priority priority = group != nullptr ? group->priority : Priority::normal;
    if (context.outbox(site.bearer_port, priority).size >= max_burst + Outbox::max_fragments) return;
    if (notice != nullptr && mapping.unmaps_sent == 0 && context.now - mapping.last_packet < site.tuning.silence) {
        send_map(context, &mapping, *notice, *route, priority);
    } else if (send_notice(context, *route, {mapping.unmap.data(), mapping.unmap_bytes}, priority)) {
        context.counters.unmaps += 1;
        mapping.digest = 0;
        mappings.wake_at(mapping, context.now + unmap_gap);
        if (++mapping.unmaps_sent == unmap_count) mappings.remove(mapping);
    }
}

}  // namespace

bool map_before(Context& context, const rte_mbuf* packet, const table::Group& group, const BearerRoute& route,
                Priority priority) {
    const table::Notice* notice = group.notice(route.id);
    if (notice == nullptr || context.site->tuning.map_repeat == 0) return true;
    Mappings& mappings = context.table->mappings;
    Mapping* mapping = mappings.find(group.tag, route.id);
    // A packet of a higher class could overtake the Map that was sent in a lower one.
    const bool mapped = mapping != nullptr && mapping->digest == notice->digest && mapping->priority >= priority &&
                        mapping->sent_to == route.to;
    if (mapping == nullptr) mapping = mappings.add(group.tag, route.id);
    if (mapping != nullptr) mappings.note_packet(*mapping, context.now);
    if (mapped) [[likely]]
        return true;

    if (!send_map(context, mapping, *notice, route, priority)) {
        if (mapping != nullptr) mappings.remove(*mapping);
        return false;
    }
    if (mapping != nullptr) mapping->address = destination_ip(ip_of(packet));
    // As a part of the packet's flow, it moves with that if the flow's class rises.
    Outbox& outbox = context.outbox(context.site->bearer_port, priority);
    outbox.arrivals[outbox.size - 1] = Outbox::copy_of(ip_of(packet));
    return true;
}

void tend_mappings(Context& context) {
    context.table->mappings.for_each_due(context.now, [&](Mapping& mapping) { tend_mapping(context, mapping); });
}

}  // namespace iops

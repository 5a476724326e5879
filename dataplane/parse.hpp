// The parse stage: checks each IP header, sorts the burst by family and kind, and starts its table lookups.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// Packets with a sound IP header, no VLAN tag and no padding, and the buckets that their addresses hash to.
template <class Address>
struct Batch {
    using Bucket = table::Bucket<Address>;

    unsigned count = 0;
    table::Index<Address> sources;
    table::Index<Address> destinations;
    std::array<rte_mbuf*, max_burst> packets;
    std::array<uint8_t*, max_burst> frames;
    std::array<const Bucket*, max_burst> source_homes;
    std::array<const Bucket*, max_burst> destination_homes;
};

template <class Address>
struct Parsed {
    Batch<Address> unicast;
    Batch<Address> multicast;

    void start(const table::Reader& reader) {
        unicast.count = multicast.count = 0;
        unicast.sources = unicast.destinations = multicast.sources = reader.users<Address>();
        multicast.destinations = reader.groups<Address>();
    }
    void add(rte_mbuf* packet, uint8_t* frame) {
        const auto destination = destination_of<Address>(frame + ethernet_bytes);
        Batch<Address>& batch = destination.is_multicast() ? multicast : unicast;
        const auto* source_home = batch.sources.home(source_of<Address>(frame + ethernet_bytes));
        const auto* destination_home = batch.destinations.home(destination);
        __builtin_prefetch(source_home);
        __builtin_prefetch(destination_home);
        const unsigned at = batch.count++;
        batch.packets[at] = packet;
        batch.frames[at] = frame;
        batch.source_homes[at] = source_home;
        batch.destination_homes[at] = destination_home;
    }
};

struct ParsedBurst {
    Parsed<Ip4> v4;
    Parsed<Ip6> v6;
};

/// Whether the frame is one buffer that holds just an IP packet of that family, with a sound header and no options.
/// A buffer is always longer than a header, so the fields can be read before the length is known.
template <class Address>
bool is_plain(const rte_mbuf* packet, const uint8_t* frame) {
    using Header = IpHeader<Address>;
    const uint8_t* ip = frame + ethernet_bytes;
    const auto start = load<uint32_t>(frame + ethertype_at);
    if constexpr (family_of<Address> == Family::v4) {
        const unsigned bytes = Header::packet_bytes(ip);
        return (start & 0xffffffU) == 0x450008U && bytes + ethernet_bytes == packet->data_len &&
               bytes >= Header::bytes && packet->nb_segs == 1 &&
               fold(sum_of(ip, Header::bytes)) == 0xffff;  // RFC 1812 5.2.2
    } else {
        return (start & 0xf0ffffU) == 0x60dd86U && Header::packet_bytes(ip) + ethernet_bytes == packet->data_len &&
               packet->nb_segs == 1;
    }
}

/// Any other frame: joins its segments, removes its tag and padding, and adds it to the burst, or disposes of it.
[[gnu::noinline]] void parse_unusual(Context& context, rte_mbuf* packet, ParsedBurst& burst);
/// Removes the port's tag from the frames that carry it. NICs and kernels differ in whether they leave it in.
[[gnu::noinline]] void strip_vlan(std::span<rte_mbuf* const> packets, uint16_t vlan);

inline void parse(Context& context, std::span<rte_mbuf* const> packets, ParsedBurst& burst) {
    burst.v4.start(context.reader());
    burst.v6.start(context.reader());
    for (rte_mbuf* packet : packets) {
        uint8_t* frame = frame_of(packet);
        if (is_plain<Ip4>(packet, frame)) {
            burst.v4.add(packet, frame);
        } else if (is_plain<Ip6>(packet, frame)) {
            burst.v6.add(packet, frame);
        } else {
            parse_unusual(context, packet, burst);
        }
    }
}

}  // namespace iops

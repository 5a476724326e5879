// The parse stage: checks each IP header, and sorts the burst by family and kind.
#pragma once

#include "dataplane/stages/slow_path/slow_path.hpp"

namespace iops {

/// A burst is parsed and classified this many packets at a time, so that the second stage finds them still in the
/// first-level cache and TLB. The drivers do better with more.
inline constexpr size_t batch_size = 32;

/// Packets with a sound IP header, no VLAN tag and no padding, with one array for each thing known about them.
template <class Address>
struct Batch {
    template <class T>
    using Each = std::array<T, batch_size>;

    alignas(64) Each<rte_mbuf*> packets;
    Each<uint8_t*> frames;
    Each<Address> sources;
    Each<Address> destinations;
    /// The parts of the header that a private call changes: IPv6's first eight bytes, or IPv4's first and third four.
    Each<std::conditional_t<family_of<Address> == Family::v4, uint32_t, uint64_t>> first_words;
    Each<uint32_t> third_words;
    Each<uint32_t> source_homes;
    Each<uint32_t> destination_homes;
    table::Index<Address> source_index;
    table::Index<Address> destination_index;
    unsigned count = 0;

    void set(size_t at, rte_mbuf* packet, uint8_t* frame) {
        const uint8_t* ip = frame + ethernet_bytes;
        const auto [source, destination] = load<std::array<Address, 2>>(ip + IpHeader<Address>::source_at);
        first_words[at] = load<typename decltype(first_words)::value_type>(ip);
        if constexpr (family_of<Address> == Family::v4) third_words[at] = load<uint32_t>(ip + IpHeader<Ip4>::ttl_at);
        packets[at] = packet;
        frames[at] = frame;
        sources[at] = source;
        destinations[at] = destination;
    }
    /// Hashes every address and starts fetching its bucket. `find_source` and `find_destination` need it.
    void start_lookups(const table::Reader& reader, bool of_groups) {
        for (Address& source : std::span(sources.data(), count)) source = reader.key_of(source);
        for (Address& receiver : std::span(destinations.data(), of_groups ? 0 : count))
            receiver = reader.key_of(receiver);
        source_index = reader.users<Address>();
        destination_index = of_groups ? reader.groups<Address>() : source_index;
        source_index.prepare({sources.data(), count}, source_homes.data());
        destination_index.prepare({destinations.data(), count}, destination_homes.data());
    }
    template <class Match>
    [[nodiscard]] uint32_t find_source(unsigned at) const {
        return source_index.template find<Match>(source_homes[at], sources[at]);
    }
    template <class Match>
    [[nodiscard]] uint32_t find_destination(unsigned at) const {
        return destination_index.template find<Match>(destination_homes[at], destinations[at]);
    }
};

template <class Address>
struct Parsed {
    Batch<Address> unicast;
    Batch<Address> multicast;

    void add(rte_mbuf* packet, uint8_t* frame) {
        Batch<Address>& batch = destination_of<Address>(frame + ethernet_bytes).is_multicast() ? multicast : unicast;
        batch.set(batch.count++, packet, frame);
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

/// Any other frame: joins its segments, removes its padding, and adds it to the burst, or disposes of it.
[[gnu::noinline]] void parse_unusual(const Turn& turn, rte_mbuf* packet, ParsedBurst& burst, SlowPath& slow_path,
                                     Accounting& accounting);

inline void parse_one(const Turn& turn, rte_mbuf* packet, ParsedBurst& burst, SlowPath& slow_path,
                      Accounting& accounting) {
    uint8_t* frame = frame_of(packet);
    if (is_plain<Ip6>(packet, frame)) {
        burst.v6.add(packet, frame);
    } else if (is_plain<Ip4>(packet, frame)) {
        burst.v4.add(packet, frame);
    } else {
        parse_unusual(turn, packet, burst, slow_path, accounting);
    }
}

/// `Wide::parse` takes `Wide::width` packets at once if they are all alike, and otherwise leaves them to `parse_one`.
template <class Wide>
void parse(const Turn& turn, std::span<rte_mbuf* const> packets, ParsedBurst& burst, SlowPath& slow_path,
           Accounting& accounting) {
    burst.v4.unicast.count = burst.v4.multicast.count = burst.v6.unicast.count = burst.v6.multicast.count = 0;
    while (!packets.empty()) {
        const size_t count = std::min(packets.size(), Wide::width);
        if (count < Wide::width || !Wide::parse(packets.data(), burst)) {
            for (rte_mbuf* packet : packets.first(count)) parse_one(turn, packet, burst, slow_path, accounting);
        }
        packets = packets.subspan(count);
    }
}

}  // namespace iops

// The inner loop for tunnels: each packet goes behind a header that was prepared for its endpoint.
#pragma once

#include <span>

#include "dataplane/packet/transport.hpp"

namespace iops {

/// Ethernet, IP and UDP with no lengths, class, ID or checksums, and the sums that the checksums have so far.
struct alignas(64) TunnelHeader {
    TunnelHeader() = default;
    TunnelHeader(const Macs& macs, const Ip& source, const Endpoint& to, bool offloads)
        : is_v4(source.is_v4()), offloads_udp(offloads) {
        source.visit([&]<class Address>(Address from) {
            uint8_t* ip = bytes.data() + ethernet_bytes;
            write_ethernet<Address>(bytes.data(), macs);
            IpHeader<Address>::write(ip, from, to.address.as<Address>(), IPPROTO_UDP, 0);
            write_udp_header(ip + IpHeader<Address>::bytes, to.port, 0);
            ip_sum = fold(sum_of(ip, IpHeader<Ip4>::bytes) - load<uint16_t>(ip + 2) * uint64_t{65536});
            pseudo_sum = fold(pseudo_header_sum(from, to.address.as<Address>(), IPPROTO_UDP, 0));
            ports_sum = fold(sum_of(ip + IpHeader<Address>::bytes, udp_bytes));
        });
    }

    std::array<uint8_t, 64> bytes{};
    uint16_t ip_sum = 0, pseudo_sum = 0, ports_sum = 0;
    bool is_v4 = true;
    bool offloads_udp = false;
};

struct Wrapping {
    const TunnelHeader* header;
    const uint8_t* inner;  ///< readable for a chunk past its end
    uint16_t inner_bytes;
    uint16_t id;
    Mark mark;
};

inline constexpr size_t wrap_chunk_bytes = 32;

/// Copies in whole chunks, with zeros after the end, and returns the sum of what it copied.
inline uint64_t copy_and_sum(uint8_t* to, const uint8_t* from, size_t bytes) {
    using Chunk [[gnu::vector_size(wrap_chunk_bytes), gnu::aligned(1), gnu::may_alias]] = uint32_t;
    static constexpr std::array<uint64_t, 8> ones_then_zeros{~0ULL, ~0ULL, ~0ULL, ~0ULL};
    Chunk sums{};
    size_t at = 0;
    for (; at + sizeof(Chunk) < bytes; at += sizeof(Chunk)) {
        const Chunk chunk = *reinterpret_cast<const Chunk*>(from + at);
        *reinterpret_cast<Chunk*>(to + at) = chunk;
        sums += (chunk & 0xffffU) + (chunk >> 16U);
    }
    const uint8_t* mask = reinterpret_cast<const uint8_t*>(ones_then_zeros.data()) + sizeof(Chunk) - (bytes - at);
    const Chunk last = *reinterpret_cast<const Chunk*>(from + at) & *reinterpret_cast<const Chunk*>(mask);
    *reinterpret_cast<Chunk*>(to + at) = last;
    sums += (last & 0xffffU) + (last >> 16U);
    using Pairs [[gnu::vector_size(wrap_chunk_bytes)]] = uint64_t;
    const auto pairs = reinterpret_cast<Pairs>(sums);
    const uint64_t both = pairs[0] + pairs[1] + pairs[2] + pairs[3];  // no half can carry, even for a jumbo frame
    return (both >> 32U) + static_cast<uint32_t>(both);
}

template <class Address>
void wrap_packet(const Wrapping& wrapping, rte_mbuf* buffer) {
    using Header = IpHeader<Address>;
    const TunnelHeader header = *wrapping.header;
    const uint8_t* inner = wrapping.inner;
    const unsigned length = udp_bytes + wrapping.inner_bytes;
    const uint16_t length_word = __builtin_bswap16(static_cast<uint16_t>(length));
    // The inner ECN bits show on the outer header too (RFC 6040 4.1).
    const uint8_t traffic_class = wrapping.mark.applied_to(traffic_class_of(inner));
    const uint16_t id = __builtin_bswap16(wrapping.id);

    uint8_t* frame = start_frame(buffer, ethernet_bytes + Header::bytes + length);
    uint8_t* ip = frame + ethernet_bytes;
    uint8_t* udp = ip + Header::bytes;
    store(frame, header.bytes);
    const uint64_t inner_sum = copy_and_sum(udp + udp_bytes, inner, length - udp_bytes);
    if constexpr (family_of<Address> == Family::v4) {
        const uint16_t total = __builtin_bswap16(static_cast<uint16_t>(Header::bytes + length));
        ip[1] = traffic_class;
        store(ip + Header::length_at, total | uint32_t{id} << 16U);
        store(ip + Header::checksum_at, complement(fold(uint32_t{header.ip_sum} + (traffic_class << 8U) + total + id)));
    } else {
        store_be16(ip, 0x6000U | unsigned{traffic_class} << 4U);
        store(ip + Header::length_at, length_word);
    }
    const uint32_t pseudo_sum = uint32_t{header.pseudo_sum} + length_word;
    store(udp + 4, length_word);
    if (header.offloads_udp) {
        store(udp + udp_checksum_at, fold(pseudo_sum));  // the device adds the rest to this
        buffer->ol_flags = RTE_MBUF_F_TX_UDP_CKSUM | (header.is_v4 ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6);
        buffer->tx_offload = rte_mbuf_tx_offload(ethernet_bytes, Header::bytes, udp_bytes, 0, 0, 0, 0);
    } else {
        store(udp + udp_checksum_at,
              TransportChecksum{.is_udp = true}.finish(inner_sum + pseudo_sum + header.ports_sum + length_word));
    }
}

/// Each has to fit the port's MTU.
inline void wrap_packets(std::span<const Wrapping> wrappings, rte_mbuf* const* buffers) {
    for (const Wrapping& each : wrappings)
        each.header->is_v4 ? wrap_packet<Ip4>(each, *buffers++) : wrap_packet<Ip6>(each, *buffers++);
}

}  // namespace iops

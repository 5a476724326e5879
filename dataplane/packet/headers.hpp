// Header layouts and checksum arithmetic. Ip4 and Ip6 select the family, so one template serves both.
#pragma once

#include <netinet/in.h>
#include <rte_mbuf.h>

#include <algorithm>
#include <cstring>
#include <span>

#include "common/address.hpp"

namespace iops {

/// Headers are not aligned. These compile to one move each and keep the wire's byte order.
template <class T>
T load(const uint8_t* at) {
    T value;
    std::memcpy(static_cast<void*>(&value), at, sizeof value);
    return value;
}
template <class T>
void store(uint8_t* at, const T& value) {
    std::memcpy(at, &value, sizeof value);
}
/// These convert from and to network byte order.
inline unsigned load_be16(const uint8_t* at) {
    return __builtin_bswap16(load<uint16_t>(at));
}
inline void store_be16(uint8_t* at, size_t value) {
    store(at, __builtin_bswap16(static_cast<uint16_t>(value)));
}

inline constexpr unsigned ethertype_at = 12;
inline constexpr unsigned ethernet_bytes = 14;
inline constexpr unsigned vlan_bytes = 4;
inline constexpr unsigned vlan_ethertype = 0x8100;
inline constexpr unsigned arp_ethertype = 0x0806;
inline constexpr unsigned udp_bytes = 8;
inline constexpr unsigned udp_checksum_at = 6;
inline constexpr uint8_t fresh_ttl = 64;

inline uint8_t* frame_of(const rte_mbuf* packet) {
    return static_cast<uint8_t*>(packet->buf_addr) + packet->data_off;
}
inline uint8_t* ip_of(const rte_mbuf* packet) {
    return frame_of(packet) + ethernet_bytes;
}
inline unsigned ip_bytes(const rte_mbuf* packet) {
    return packet->pkt_len - ethernet_bytes;
}
/// Readies a buffer straight from the pool to hold a frame, and returns where the frame goes.
inline uint8_t* start_frame(rte_mbuf* buffer, size_t bytes) {
    buffer->data_off = RTE_PKTMBUF_HEADROOM;
    buffer->ol_flags = 0;
    buffer->pkt_len = static_cast<uint32_t>(bytes);
    buffer->data_len = static_cast<uint16_t>(bytes);
    return static_cast<uint8_t*>(buffer->buf_addr) + RTE_PKTMBUF_HEADROOM;
}
/// All of the buffers, or none.
inline bool take_buffers(rte_mempool* pool, rte_mbuf** buffers, size_t count) {
    return rte_mempool_get_bulk(pool, reinterpret_cast<void**>(buffers), static_cast<unsigned>(count)) == 0;
}

inline bool is_one_unshared_buffer(const rte_mbuf* packet) {
    return packet->nb_segs == 1 && rte_mbuf_refcnt_read(packet) == 1 && RTE_MBUF_DIRECT(packet);
}
/// As rte_pktmbuf_free, but it leaves the second cache line of a plain buffer alone.
inline void free_packet(rte_mbuf* packet) {
    is_one_unshared_buffer(packet) ? rte_mempool_put(packet->pool, packet) : rte_pktmbuf_free(packet);
}
/// The same for one or more, from one pool.
inline void free_packets(std::span<rte_mbuf*> packets) {
    const auto count = static_cast<unsigned>(packets.size());
    std::all_of(packets.begin(), packets.end(), is_one_unshared_buffer)
        ? rte_mempool_put_bulk(packets[0]->pool, reinterpret_cast<void**>(packets.data()), count)
        : rte_pktmbuf_free_bulk(packets.data(), count);
}

/// The two MAC addresses that a frame starts with.
struct Macs {
    Mac destination;
    Mac source;
};

// One's complement sums (RFC 1071) work in either byte order, so they are taken over the bytes as they lie.
inline uint16_t fold(uint32_t sum) {
    return static_cast<uint16_t>((sum + std::rotl(sum, 16)) >> 16U);
}
inline uint16_t fold(uint64_t sum) {
    return fold(static_cast<uint32_t>((sum + std::rotl(sum, 32)) >> 32U));
}
inline uint16_t complement(uint16_t sum) {
    return static_cast<uint16_t>(~sum);
}
inline uint64_t sum_of(Ip4 address) {
    return address.wire;
}
inline uint64_t sum_of(Ip6 address) {
    return (address.high >> 32U) + static_cast<uint32_t>(address.high) + (address.low >> 32U) +
           static_cast<uint32_t>(address.low);
}
inline uint64_t sum_of(const uint8_t* bytes, size_t count) {
    uint64_t sum = 0;
    size_t at = 0;
    for (; at + 4 <= count; at += 4) sum += load<uint32_t>(bytes + at);
    for (; at < count; at++) sum += uint64_t{bytes[at]} << (at % 2 * 8);
    return sum;
}
/// The sum of a transport's pseudo-header (RFC 768, RFC 8200 8.1).
template <class Address>
uint64_t pseudo_header_sum(Address source, Address destination, uint8_t protocol, size_t length) {
    return sum_of(source) + sum_of(destination) + (uint64_t{protocol} << 8U) +
           __builtin_bswap16(static_cast<uint16_t>(length));
}

/// A class's DSCP mark, as an operation on the traffic class byte. It never touches the ECN bits.
struct Mark {
    uint8_t keep = 0xff;
    uint8_t set = 0;

    static Mark of(std::optional<uint8_t> dscp) {
        return dscp ? Mark{0x03, static_cast<uint8_t>(*dscp << 2U)} : Mark{};
    }
    [[nodiscard]] uint8_t applied_to(uint8_t traffic_class) const { return (traffic_class & keep) | set; }
};

template <class Address>
struct IpHeader;

template <>
struct IpHeader<Ip4> {  // RFC 791
    static constexpr unsigned ethertype = 0x0800;
    static constexpr unsigned bytes = 20;
    static constexpr unsigned least_mtu = 576;  ///< the packet that every host takes
    static constexpr unsigned length_at = 2, id_at = 4, fragment_at = 6, ttl_at = 8, protocol_at = 9, checksum_at = 10;
    static constexpr unsigned source_at = 12, destination_at = 16;
    static constexpr unsigned dont_fragment = 0x4000, more_fragments = 0x2000, offset_mask = 0x1fff;

    static unsigned packet_bytes(const uint8_t* ip) { return load_be16(ip + length_at); }
    static unsigned header_bytes(const uint8_t* ip) { return (ip[0] & 0xfU) * 4; }
    static uint8_t traffic_class(const uint8_t* ip) { return ip[1]; }
    static void set_traffic_class(uint8_t* ip, uint8_t value) { ip[1] = value; }
    /// Recomputes the header's checksum.
    static void seal(uint8_t* ip) {
        store(ip + checksum_at, uint16_t{0});
        store(ip + checksum_at, complement(fold(sum_of(ip, header_bytes(ip)))));
    }
    /// Writes a header with no options, unsealed.
    static void write(uint8_t* ip, Ip4 source, Ip4 destination, uint8_t protocol, size_t payload_bytes) {
        store(ip, uint64_t{0x45});
        store_be16(ip + length_at, bytes + payload_bytes);
        ip[ttl_at] = fresh_ttl;
        ip[protocol_at] = protocol;
        store(ip + source_at, source);
        store(ip + destination_at, destination);
    }
};

template <>
struct IpHeader<Ip6> {  // RFC 8200
    static constexpr unsigned ethertype = 0x86dd;
    static constexpr unsigned bytes = 40;
    static constexpr unsigned least_mtu = 1280;
    static constexpr unsigned length_at = 4, protocol_at = 6, ttl_at = 7, source_at = 8, destination_at = 24;

    static unsigned packet_bytes(const uint8_t* ip) { return bytes + load_be16(ip + length_at); }
    static uint8_t traffic_class(const uint8_t* ip) { return static_cast<uint8_t>(load_be16(ip) >> 4U); }
    static void set_traffic_class(uint8_t* ip, uint8_t value) {
        store_be16(ip, (load_be16(ip) & 0xf00fU) | unsigned{value} << 4U);
    }
    static void seal(uint8_t* /*ip*/) {}
    static void write(uint8_t* ip, Ip6 source, Ip6 destination, uint8_t protocol, size_t payload_bytes) {
        store(ip, uint32_t{0x60});
        store_be16(ip + length_at, payload_bytes);
        ip[protocol_at] = protocol;
        ip[ttl_at] = fresh_ttl;
        store(ip + source_at, source);
        store(ip + destination_at, destination);
    }
};

/// What IP and UDP add to a packet in a tunnel.
constexpr unsigned tunnel_bytes(Family outer) {
    return (outer == Family::v4 ? IpHeader<Ip4>::bytes : IpHeader<Ip6>::bytes) + udp_bytes;
}

template <class Address>
Address source_of(const uint8_t* ip) {
    return load<Address>(ip + IpHeader<Address>::source_at);
}
template <class Address>
Address destination_of(const uint8_t* ip) {
    return load<Address>(ip + IpHeader<Address>::destination_at);
}
template <class Address>
void write_ethernet(uint8_t* frame, const Macs& macs) {
    store(frame, macs);
    store_be16(frame + ethertype_at, IpHeader<Address>::ethertype);
}

/// Whether a frame that has not been parsed is long enough for a packet of that family, and says that it is one.
template <class Address>
bool holds(const rte_mbuf* frame, unsigned payload_bytes = 0) {
    return frame->data_len >= ethernet_bytes + IpHeader<Address>::bytes + payload_bytes &&
           load_be16(frame_of(frame) + ethertype_at) == IpHeader<Address>::ethertype;
}

/// From and to the same port, with no checksum yet.
inline void write_udp_header(uint8_t* udp, uint16_t port, size_t length) {
    store_be16(udp, port);
    store_be16(udp + 2, port);
    store_be16(udp + 4, length);
    store(udp + udp_checksum_at, uint16_t{0});
}

/// For a packet that has passed the parser.
inline bool is_v4(const uint8_t* ip) {
    return ip[0] >> 4U == 4;
}
inline uint8_t traffic_class_of(const uint8_t* ip) {
    return is_v4(ip) ? IpHeader<Ip4>::traffic_class(ip) : IpHeader<Ip6>::traffic_class(ip);
}
inline Ip source_ip(const uint8_t* ip) {
    return is_v4(ip) ? Ip(source_of<Ip4>(ip)) : Ip(source_of<Ip6>(ip));
}
inline Ip destination_ip(const uint8_t* ip) {
    return is_v4(ip) ? Ip(destination_of<Ip4>(ip)) : Ip(destination_of<Ip6>(ip));
}

/// An IPv6 header's first eight bytes hold the traffic class, four bits in, and end with the hop limit.
inline uint64_t turned_round(uint64_t start, Mark mark) {
    const uint64_t changed = __builtin_bswap16(static_cast<uint16_t>((0xffU ^ mark.keep) << 4U));
    const uint64_t set = __builtin_bswap16(static_cast<uint16_t>(mark.set << 4U));
    return ((start & ~changed) | set) - (uint64_t{1} << 56U);
}

/// Turns a private packet round: new MACs, the class's mark, and one hop less.
template <class Address>
void turn_round(uint8_t* frame, const Macs& macs, Mark mark) {
    using Header = IpHeader<Address>;
    uint8_t* ip = frame + ethernet_bytes;
    if constexpr (family_of<Address> == Family::v4) {
        // RFC 1624 equation 3. The TTL is the low byte of its word, and the traffic class the high byte of its.
        const uint8_t before = Header::traffic_class(ip);
        const uint8_t after = mark.applied_to(before);
        const auto word = load<uint32_t>(ip + Header::ttl_at);
        const uint32_t sum = (~word >> 16U) + (0xfffeU + 0xffffU) + (uint32_t{after} << 8U) - (uint32_t{before} << 8U);
        store(ip + Header::ttl_at, uint32_t{complement(fold(sum))} << 16U | static_cast<uint16_t>(word - 1));
        Header::set_traffic_class(ip, after);
    } else {
        store(ip, turned_round(load<uint64_t>(ip), mark));
    }
    store(frame, macs);
}

}  // namespace iops

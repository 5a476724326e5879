// Builds packets from scratch, the slow and obvious way. It shares no code with the data plane's rewriting.
#pragma once

#include <netinet/in.h>

#include <string>
#include <vector>

#include "common/address.hpp"

namespace iops::test {

using Bytes = std::vector<uint8_t>;

inline const Mac our_mac{{2, 0, 0, 0, 0, 2}};
inline const Mac gateway_mac{{2, 0, 0, 0, 0, 1}};

struct Packet {
    Ip source;
    Ip destination;
    uint8_t ttl = 64;
    uint8_t traffic_class = 0;
    uint8_t protocol = IPPROTO_UDP;
    uint16_t source_port = 40000;
    uint16_t destination_port = 40002;
    Bytes payload = Bytes(73, 0x55);
    bool checksummed = true;
    bool dont_fragment = false;
    uint32_t id = 0x1234;
    /// IPv4: so many words of options. IPv6: so many extension headers.
    unsigned extras = 0;
    /// Not 0: it is the fragment that holds this much of the datagram, from `fragment_offset`.
    unsigned fragment_bytes = 0;
    unsigned fragment_offset = 0;
    unsigned padding = 0;
    Mac to_mac = our_mac;
    Mac from_mac = gateway_mac;

    /// A copy with one field changed, for example `packet.with(&Packet::ttl, 1)`.
    template <class Field, class Value>
    [[nodiscard]] Packet with(Field Packet::*field, Value value) const {
        Packet changed = *this;
        changed.*field = static_cast<Field>(value);
        return changed;
    }
    /// As it should leave by the SGi port: MACs turned round, no padding, and that DSCP.
    [[nodiscard]] Packet outbound(std::optional<uint8_t> dscp) const;
    [[nodiscard]] Packet routed(std::optional<uint8_t> dscp = 34) const {
        return outbound(dscp).with(&Packet::ttl, ttl - 1);
    }
    [[nodiscard]] Packet copied_to(const Ip& member, std::optional<uint8_t> dscp = 34) const {
        return outbound(dscp).with(&Packet::destination, member).with(&Packet::ttl, 64);
    }
    /// This packet inside UDP. The outer ID is zero.
    [[nodiscard]] Packet tunnelled(const Ip& from, const Endpoint& to, std::optional<uint8_t> dscp = 34) const;

    [[nodiscard]] Bytes datagram() const;
    [[nodiscard]] Bytes ip_packet() const;
    [[nodiscard]] Bytes frame() const;
};

inline Ip ip(std::string_view text) {
    return Ip::parse(text);
}
inline Packet udp(std::string_view source, std::string_view destination) {
    return {.source = ip(source), .destination = ip(destination)};
}
/// The address `steps` after `base`.
Ip nth(const Ip& base, uint32_t steps);
/// The same address in the /64 that is `steps` after its own.
inline Ip nth_prefix(const Ip& base, uint32_t steps) {
    const auto address = base.as<Ip6>();
    return Ip6{__builtin_bswap64(__builtin_bswap64(address.high) + steps), address.low};
}
uint16_t internet_checksum(const Bytes& bytes);

}  // namespace iops::test

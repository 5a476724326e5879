#include "tests/support/packet_builder.hpp"

namespace iops::test {
namespace {

void append(Bytes& bytes, std::span<const uint8_t> more) {
    for (const uint8_t byte : more) bytes.push_back(byte);
}

void append16(Bytes& bytes, size_t value) {
    bytes.push_back(static_cast<uint8_t>(value >> 8U));
    bytes.push_back(static_cast<uint8_t>(value));
}

void put16(Bytes& bytes, size_t at, uint16_t value) {
    bytes.at(at) = static_cast<uint8_t>(value >> 8U);
    bytes.at(at + 1) = static_cast<uint8_t>(value);
}

Bytes ipv4_header(const Packet& packet, size_t body_bytes, bool more_fragments) {
    Bytes header{static_cast<uint8_t>(0x45 + packet.extras), packet.traffic_class};
    append16(header, 20 + 4 * packet.extras + body_bytes);
    append16(header, packet.id);
    append16(header,
             (packet.dont_fragment ? 0x4000U : 0) | (more_fragments ? 0x2000U : 0) | packet.fragment_offset / 8);
    append(header, Bytes{packet.ttl, packet.protocol, 0, 0});
    append(header, packet.source.bytes());
    append(header, packet.destination.bytes());
    append(header, Bytes(size_t{4} * packet.extras, 1));  // the no-operation option
    put16(header, 10, internet_checksum(header));
    return header;
}

Bytes ipv6_headers(const Packet& packet, size_t body_bytes, bool more_fragments) {
    const uint8_t after_options = packet.fragment_bytes != 0 ? uint8_t{IPPROTO_FRAGMENT} : packet.protocol;
    Bytes extensions;
    for (unsigned i = 1; i <= packet.extras; i++) {
        append(extensions, Bytes{i < packet.extras ? uint8_t{IPPROTO_DSTOPTS} : after_options, 0, 1, 4, 0, 0, 0, 0});
    }
    if (packet.fragment_bytes != 0) {
        append(extensions, Bytes{packet.protocol, 0});
        append16(extensions, packet.fragment_offset | (more_fragments ? 1U : 0U));
        append16(extensions, packet.id >> 16U);
        append16(extensions, packet.id);
    }
    Bytes header;
    append16(header, 0x6000U | unsigned{packet.traffic_class} << 4U);
    append16(header, 0);
    append16(header, extensions.size() + body_bytes);
    append(header, Bytes{packet.extras != 0 ? uint8_t{IPPROTO_HOPOPTS} : after_options, packet.ttl});
    append(header, packet.source.bytes());
    append(header, packet.destination.bytes());
    append(header, extensions);
    return header;
}

}  // namespace

uint16_t internet_checksum(const Bytes& bytes) {
    uint32_t sum = 0;
    for (size_t i = 0; i < bytes.size(); i++) sum += i % 2 == 0 ? bytes[i] * 256U : bytes[i];
    while (sum > 0xffff) sum = (sum & 0xffffU) + (sum >> 16U);
    return static_cast<uint16_t>(~sum);
}

Ip nth(const Ip& base, uint32_t steps) {
    Bytes bytes(base.bytes().begin(), base.bytes().end());
    for (auto byte = bytes.rbegin(); byte != bytes.rend(); ++byte) {
        steps += *byte;
        *byte = static_cast<uint8_t>(steps);
        steps >>= 8U;
    }
    return Ip::from_bytes(bytes).value_or(base);
}

Packet Packet::outbound(std::optional<uint8_t> dscp) const {
    Packet out = *this;
    out.to_mac = gateway_mac;
    out.from_mac = our_mac;
    out.padding = 0;
    if (dscp) out.traffic_class = static_cast<uint8_t>(*dscp * 4 + traffic_class % 4);
    return out;
}

Packet Packet::tunnelled(const Ip& from, const Endpoint& to, std::optional<uint8_t> dscp) const {
    return Packet{.source = from,
                  .destination = to.address,
                  .traffic_class = traffic_class,
                  .source_port = to.port,
                  .destination_port = to.port,
                  .payload = ip_packet(),
                  .id = 0}
        .outbound(dscp);
}

Bytes Packet::datagram() const {
    Bytes bytes;
    size_t checksum_at = 0;
    if (protocol == IPPROTO_UDP || protocol == IPPROTO_TCP) {
        append16(bytes, source_port);
        append16(bytes, destination_port);
        append16(bytes, 8 + payload.size());  // for TCP, the start of a sequence number
        bytes.resize(protocol == IPPROTO_UDP ? 8 : 20);
        checksum_at = protocol == IPPROTO_UDP ? 6 : 16;
    } else if (protocol == IPPROTO_ICMPV6) {
        append16(bytes, source_port);  // the type and the code
        append16(bytes, 0);
        checksum_at = source.is_v4() ? 0 : 2;
    }
    append(bytes, payload);
    if (checksum_at == 0 || (protocol == IPPROTO_UDP && !checksummed)) return bytes;

    Bytes covered;
    append(covered, source.bytes());
    append(covered, destination.bytes());
    append16(covered, protocol);
    append16(covered, bytes.size());
    append(covered, bytes);
    const uint16_t checksum = internet_checksum(covered);
    put16(bytes, checksum_at, checksum == 0 && protocol == IPPROTO_UDP ? 0xffff : checksum);
    return bytes;
}

Bytes Packet::ip_packet() const {
    const Bytes whole = datagram();
    std::span<const uint8_t> body = std::span(whole).subspan(fragment_offset);
    const bool more = fragment_bytes != 0 && fragment_bytes < body.size();
    if (more) body = body.first(fragment_bytes);
    Bytes bytes = source.is_v4() ? ipv4_header(*this, body.size(), more) : ipv6_headers(*this, body.size(), more);
    append(bytes, body);
    return bytes;
}

Bytes Packet::frame() const {
    Bytes bytes;
    append(bytes, to_mac.bytes);
    append(bytes, from_mac.bytes);
    append16(bytes, source.is_v4() ? 0x0800 : 0x86dd);
    append(bytes, ip_packet());
    append(bytes, Bytes(padding, 0xee));
    return bytes;
}

}  // namespace iops::test

#include "dataplane/packet/transport.hpp"

#include <netinet/icmp6.h>

namespace iops {
namespace {

constexpr Transport malformed{.malformed = true, .checksum = {}};

/// Where the checksum is in a header whose checksum includes the addresses, or 0.
unsigned checksum_offset(uint8_t protocol, bool v4) {
    switch (protocol) {
        case IPPROTO_UDP:
        case IPPROTO_UDPLITE:
        case IPPROTO_DCCP: return udp_checksum_at;
        case IPPROTO_TCP: return 16;
        case IPPROTO_ICMPV6: return v4 ? 0 : 2;
        default: return 0;
    }
}

/// `rerouted`: a routing header names the final destination, and the checksum covers that one (RFC 8200 8.1).
Transport transport_at(const uint8_t* ip, unsigned bytes, uint8_t protocol, unsigned at, bool rerouted) {
    Transport transport{.protocol = protocol, .at = static_cast<uint16_t>(at), .checksum = {}};
    const unsigned offset = checksum_offset(protocol, is_v4(ip));
    if (offset == 0) return transport;
    if (at + offset + 2 > bytes) return malformed;  // also a first fragment without its header (RFC 1858, RFC 7112)
    const bool is_udp = protocol == IPPROTO_UDP || protocol == IPPROTO_UDPLITE;
    const bool absent = is_udp && load<uint16_t>(ip + at + offset) == 0;
    if (!absent && !rerouted) transport.checksum = {static_cast<uint16_t>(at + offset), is_udp};
    return transport;
}

Transport walk_extension_headers(const uint8_t* ip, unsigned bytes) {
    uint8_t next = ip[IpHeader<Ip6>::protocol_at];
    unsigned at = IpHeader<Ip6>::bytes;
    bool rerouted = false;
    while (next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT || next == IPPROTO_DSTOPTS ||
           next == IPPROTO_AH) {
        if (at + 8 > bytes) return malformed;
        const uint8_t* header = ip + at;
        if (next == IPPROTO_FRAGMENT) {
            if ((load_be16(header + 2) & 0xfff8U) != 0) return {.protocol = header[0], .checksum = {}};
            at += 8;
        } else {
            rerouted = rerouted || (next == IPPROTO_ROUTING && header[3] != 0);
            at += next == IPPROTO_AH ? (header[1] + 2U) * 4 : (header[1] + 1U) * 8;
        }
        next = header[0];
    }
    return at > bytes ? malformed : transport_at(ip, bytes, next, at, rerouted);
}

}  // namespace

bool Transport::is_group_management(const uint8_t* ip) const {
    if (is_v4(ip)) return protocol == IPPROTO_IGMP;
    if (protocol != IPPROTO_ICMPV6 || at == 0) return false;
    constexpr uint8_t mldv2_report = 143;  // RFC 3810
    return (ip[at] >= MLD_LISTENER_QUERY && ip[at] <= MLD_LISTENER_REDUCTION) || ip[at] == mldv2_report;
}

Transport find_transport(const uint8_t* ip, unsigned bytes) {
    if (!is_v4(ip)) return walk_extension_headers(ip, bytes);
    using Header = IpHeader<Ip4>;
    const uint8_t protocol = ip[Header::protocol_at];
    if ((load_be16(ip + Header::fragment_at) & Header::offset_mask) != 0) return {.protocol = protocol, .checksum = {}};
    return transport_at(ip, bytes, protocol, Header::header_bytes(ip), false);
}

}  // namespace iops

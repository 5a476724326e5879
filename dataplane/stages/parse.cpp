#include "dataplane/stages/parse.hpp"

namespace iops {
namespace {

/// `bytes` follow the Ethernet header (RFC 1812 5.2.2, RFC 8200 section 3).
template <class Address>
bool has_sound_header(const uint8_t* ip, unsigned bytes) {
    using Header = IpHeader<Address>;
    if (bytes < Header::bytes) return false;
    if constexpr (family_of<Address> == Family::v4) {
        const unsigned header_bytes = Header::header_bytes(ip);
        return is_v4(ip) && header_bytes >= Header::bytes &&
               header_bytes <= std::min(bytes, Header::packet_bytes(ip)) && fold(sum_of(ip, header_bytes)) == 0xffff;
    } else {
        return ip[0] >> 4U == 6;
    }
}

/// Of a packet that is too long for the link from the core's host, bpf/steer.c sends us as much as fits.
template <class Address>
void refuse_cut_packet(const Turn& turn, rte_mbuf* packet, SlowPath& slow_path, Accounting& accounting) {
    if (ip_bytes(packet) < IpHeader<Address>::least_mtu) return accounting.drop(turn, packet, Drop::malformed);
    if (turn.table.user(source_of<Address>(ip_of(packet)))) return slow_path.reject(turn, packet, Drop::too_big);
    accounting.drop(turn, packet, Drop::too_big);
}

template <class Address>
void parse_ip(const Turn& turn, rte_mbuf* packet, Parsed<Address>& parsed, SlowPath& slow_path,
              Accounting& accounting) {
    const uint8_t* ip = ip_of(packet);
    if (!has_sound_header<Address>(ip, ip_bytes(packet))) return accounting.drop(turn, packet, Drop::malformed);
    if (IpHeader<Address>::packet_bytes(ip) > ip_bytes(packet))
        return refuse_cut_packet<Address>(turn, packet, slow_path, accounting);
    packet->pkt_len = IpHeader<Address>::packet_bytes(ip) + ethernet_bytes;  // the rest is Ethernet padding
    packet->data_len = static_cast<uint16_t>(packet->pkt_len);
    parsed.add(packet, frame_of(packet));
}

}  // namespace

void parse_unusual(const Turn& turn, rte_mbuf* packet, ParsedBurst& burst, SlowPath& slow_path,
                   Accounting& accounting) {
    // Every buffer holds a frame of the port's MTU, so a chain that does not fit in one is over it.
    if (rte_pktmbuf_linearize(packet) != 0) return accounting.drop(turn, packet, Drop::too_big);
    if (packet->pkt_len < ethernet_bytes) return accounting.drop(turn, packet, Drop::malformed);
    switch (load_be16(frame_of(packet) + ethertype_at)) {
        case IpHeader<Ip4>::ethertype: return parse_ip(turn, packet, burst.v4, slow_path, accounting);
        case IpHeader<Ip6>::ethertype: return parse_ip(turn, packet, burst.v6, slow_path, accounting);
        default: return slow_path.to_host(turn, PortId::sgi, packet);
    }
}

}  // namespace iops

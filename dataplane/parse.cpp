#include "dataplane/parse.hpp"

#include "dataplane/host.hpp"
#include "dataplane/icmp.hpp"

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
void refuse_cut_packet(Context& context, rte_mbuf* packet) {
    if (ip_bytes(packet) < IpHeader<Address>::least_mtu) return context.drop(packet, Drop::malformed);
    if (context.reader().user(source_of<Address>(ip_of(packet)))) send_icmp_error(context, packet, Drop::too_big);
    context.drop(packet, Drop::too_big);
}

template <class Address>
void parse_ip(Context& context, rte_mbuf* packet, Parsed<Address>& parsed) {
    const uint8_t* ip = ip_of(packet);
    if (!has_sound_header<Address>(ip, ip_bytes(packet))) return context.drop(packet, Drop::malformed);
    if (IpHeader<Address>::packet_bytes(ip) > ip_bytes(packet)) return refuse_cut_packet<Address>(context, packet);
    packet->pkt_len = IpHeader<Address>::packet_bytes(ip) + ethernet_bytes;  // the rest is Ethernet padding
    packet->data_len = static_cast<uint16_t>(packet->pkt_len);
    parsed.add(packet, frame_of(packet));
}

/// A multicast frame is ours unless it holds a unicast packet.
bool is_own_multicast(const rte_mbuf* packet) {
    const unsigned ethertype = load_be16(frame_of(packet) + ethertype_at);
    return (frame_of(packet)[0] & 1U) != 0 &&
           (ethertype == IpHeader<Ip4>::ethertype
                ? destination_of<Ip4>(ip_of(packet)).is_multicast()
                : ethertype != IpHeader<Ip6>::ethertype || destination_of<Ip6>(ip_of(packet)).is_multicast());
}

}  // namespace

std::span<rte_mbuf*> keep_own_frames(Context& context, std::span<rte_mbuf*> packets) {
    uint64_t own = 0;
    std::memcpy(&own, context.site->sgi().mac.bytes.data(), sizeof(Mac));
    const auto difference = [own](const rte_mbuf* packet) { return load<uint64_t>(frame_of(packet)) ^ own; };
    uint64_t any_difference = 0;
    for (const rte_mbuf* packet : packets) any_difference |= difference(packet);
    if (any_difference << 16U == 0) [[likely]]
        return packets;
    size_t kept = 0;
    for (rte_mbuf* packet : packets) {
        // The parser deals with a frame whose first buffer is too short to tell.
        if (difference(packet) << 16U == 0 || packet->data_len < ethernet_bytes + IpHeader<Ip4>::bytes ||
            is_own_multicast(packet)) {
            packets[kept++] = packet;
        } else {
            pass_to_host(context, PortId::sgi, packet);
        }
    }
    return packets.first(kept);
}

void parse_unusual(Context& context, rte_mbuf* packet, ParsedBurst& burst) {
    // Every buffer holds a frame of the port's MTU, so a chain that does not fit in one is over it.
    if (rte_pktmbuf_linearize(packet) != 0) return context.drop(packet, Drop::too_big);
    if (packet->pkt_len < ethernet_bytes) return context.drop(packet, Drop::malformed);
    switch (load_be16(frame_of(packet) + ethertype_at)) {
        case IpHeader<Ip4>::ethertype: return parse_ip(context, packet, burst.v4);
        case IpHeader<Ip6>::ethertype: return parse_ip(context, packet, burst.v6);
        default: return pass_to_host(context, PortId::sgi, packet);
    }
}

void strip_vlan(std::span<rte_mbuf* const> packets, uint16_t vlan) {
    for (rte_mbuf* packet : packets) {
        uint8_t* frame = frame_of(packet);
        if (packet->data_len >= ethernet_bytes + vlan_bytes && load_be16(frame + ethertype_at) == vlan_ethertype &&
            (load_be16(frame + ethernet_bytes) & 0xfffU) == vlan) {
            store(frame + vlan_bytes, load<Macs>(frame));
            rte_pktmbuf_adj(packet, vlan_bytes);
        }
    }
}

}  // namespace iops

// The slow path's ICMP errors.
#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>

#include "dataplane/stages/slow_path/slow_path.hpp"

namespace iops {
namespace {

constexpr unsigned icmp_bytes = 8;

/// RFC 1812 4.3.2.7 and RFC 4443 2.4 (e).
bool may_answer(const uint8_t* ip, unsigned bytes, Drop why) {
    const Transport transport = find_transport(ip, bytes);
    if (transport.malformed || (is_v4(ip) && transport.at == 0)) return false;
    if (destination_ip(ip).is_multicast() && (is_v4(ip) || why != Drop::too_big)) return false;
    if (transport.protocol != (is_v4(ip) ? uint8_t{IPPROTO_ICMP} : uint8_t{IPPROTO_ICMPV6})) return true;
    if (transport.at == 0 || transport.at >= bytes) return false;
    const uint8_t type = ip[transport.at];
    return is_v4(ip) ? ICMP_INFOTYPE(type) : (type & ICMP6_INFOMSG_MASK) != 0;
}

}  // namespace

template <class Address>
void SlowPath::send_icmp_error(const Turn& turn, const rte_mbuf* packet, Drop why) {
    using Header = IpHeader<Address>;
    constexpr bool v4 = family_of<Address> == Family::v4;
    const PortState& sgi = turn.snapshot.sgi();
    std::optional<Ip> own = sgi.address[index(family_of<Address>)];
    // The link may have no address in the handsets' family, and without this error their TCP would hang.
    const Ip destination = destination_of<Address>(ip_of(packet));
    if (!own && why == Drop::too_big && !destination.is_multicast()) own = destination;
    const std::optional<Mac>& gateway = sgi.gateway[index(family_of<Address>)];
    rte_mbuf* error = nullptr;
    if (!own || !gateway || !icmp_limit_.allow(turn.share_of(turn.snapshot.tuning.icmp_rate), turn.now) ||
        !take_buffers(sgi.io->pool(), &error, 1)) {
        return;
    }
    // Quote as much as fits in the smallest packet that every host takes (RFC 1812 4.3.2.3, RFC 4443 2.4 (c)).
    const unsigned quoted = std::min(ip_bytes(packet), Header::least_mtu - Header::bytes - icmp_bytes);
    const unsigned length = icmp_bytes + quoted;
    uint8_t* frame = start_frame(error, ethernet_bytes + Header::bytes + length);
    uint8_t* ip = frame + ethernet_bytes;
    uint8_t* icmp = ip + Header::bytes;
    const auto sender = source_of<Address>(ip_of(packet));
    write_ethernet<Address>(frame, {*gateway, sgi.mac});
    Header::write(ip, own->as<Address>(), sender, v4 ? uint8_t{IPPROTO_ICMP} : uint8_t{IPPROTO_ICMPV6}, length);
    Header::seal(ip);

    store(icmp, uint64_t{0});
    if (why == Drop::too_big) {
        icmp[0] = v4 ? ICMP_DEST_UNREACH : ICMP6_PACKET_TOO_BIG;
        icmp[1] = v4 ? ICMP_FRAG_NEEDED : 0;
        store_be16(icmp + 6,
                   std::min(sgi.largest, ip_bytes(packet)));  // a packet that was cut shows the MTU that it met
    } else {
        icmp[0] = v4 ? ICMP_TIME_EXCEEDED : ICMP6_TIME_EXCEEDED;
    }
    std::memcpy(icmp + icmp_bytes, ip_of(packet), quoted);
    const uint64_t pseudo_header = v4 ? 0 : pseudo_header_sum(own->as<Address>(), sender, IPPROTO_ICMPV6, length);
    store(icmp + 2, complement(fold(pseudo_header + sum_of(icmp, length))));
    accounting_.counters.icmp_errors += 1;
    egress_.enqueue_own(turn, error);
}

void SlowPath::reject(const Turn& turn, rte_mbuf* packet, Drop why) {
    if (may_answer(ip_of(packet), ip_bytes(packet), why))
        is_v4(ip_of(packet)) ? send_icmp_error<Ip4>(turn, packet, why) : send_icmp_error<Ip6>(turn, packet, why);
    accounting_.drop(turn, packet, why);
}

}  // namespace iops

// A copy for a bearer or for --tunnel-port, in a tunnel or plain.
#include "dataplane/stages/copies/copier.hpp"

namespace iops {
namespace {

constexpr unsigned fragment_header_bytes = 8;

/// One outer UDP datagram, that is over the MTU, written out in fragments.
template <class Address>
class Datagram {
public:
    using Header = IpHeader<Address>;
    static constexpr bool v4 = family_of<Address> == Family::v4;

    Datagram(const PortState& port, const Tunnel& tunnel, std::span<const uint8_t> inner, Mark mark, uint32_t id)
        : port_(port),
          tunnel_(tunnel),
          inner_(inner),
          id_(id),
          bytes_(udp_bytes + static_cast<unsigned>(inner.size())) {
        // The inner ECN bits show on the outer header too (RFC 6040 4.1).
        traffic_class_ = mark.applied_to(traffic_class_of(inner.data()));
        piece_bytes_ = (port.mtu - Header::bytes - extension_bytes()) & ~7U;
    }

    [[nodiscard]] unsigned pieces() const { return (bytes_ + piece_bytes_ - 1) / piece_bytes_; }

    void write(rte_mbuf* buffer, unsigned piece) const {
        const unsigned offset = piece * piece_bytes_;
        const unsigned length = std::min(piece_bytes_, bytes_ - offset);
        uint8_t* frame = start_frame(buffer, ethernet_bytes + Header::bytes + extension_bytes() + length);
        write_ethernet<Address>(frame, {tunnel_.next_hop, port_.mac});
        uint8_t* payload = write_ip(frame + ethernet_bytes, offset, length);
        if (piece == 0) {
            write_udp(payload);
            std::memcpy(payload + udp_bytes, inner_.data(), length - udp_bytes);
        } else {
            std::memcpy(payload, inner_.data() + offset - udp_bytes, length);
        }
    }

private:
    static unsigned extension_bytes() { return v4 ? 0 : fragment_header_bytes; }
    [[nodiscard]] Address source() const { return tunnel_.source.as<Address>(); }
    [[nodiscard]] Address destination() const { return tunnel_.to.address.as<Address>(); }

    uint8_t* write_ip(uint8_t* ip, unsigned offset, unsigned length) const {
        const bool more = offset + length < bytes_;
        Header::write(ip, source(), destination(), IPPROTO_UDP, extension_bytes() + length);
        Header::set_traffic_class(ip, traffic_class_);
        uint8_t* after = ip + Header::bytes;
        if constexpr (v4) {
            store_be16(ip + Header::id_at, id_);
            store_be16(ip + Header::fragment_at, offset / 8 | (more ? Header::more_fragments : 0));
            Header::seal(ip);
        } else {  // RFC 8200 4.5
            ip[Header::protocol_at] = IPPROTO_FRAGMENT;
            store(after, uint16_t{IPPROTO_UDP});
            store_be16(after + 2, offset | (more ? 1U : 0U));
            store(after + 4, __builtin_bswap32(id_));
        }
        return after + extension_bytes();
    }

    void write_udp(uint8_t* udp) const {
        write_udp_header(udp, tunnel_.to.port, bytes_);
        const uint64_t pseudo_header = pseudo_header_sum(source(), destination(), IPPROTO_UDP, bytes_);
        const uint64_t sum = pseudo_header + sum_of(udp, udp_checksum_at) + sum_of(inner_.data(), inner_.size());
        store(udp + udp_checksum_at, TransportChecksum{.is_udp = true}.finish(sum));
    }

    const PortState& port_;
    const Tunnel& tunnel_;
    std::span<const uint8_t> inner_;
    uint32_t id_;
    unsigned bytes_;
    unsigned piece_bytes_;
    uint8_t traffic_class_;
};

}  // namespace

unsigned Copier::send_whole(const Turn& turn, std::span<const uint8_t> inner, const TunnelHeader& header, PortId port,
                            Priority priority) {
    TxBuffer& tx_buffer = egress_.tx_buffer(port, priority);
    rte_mbuf* buffer = nullptr;
    if (!take_buffers(turn.snapshot.port(port).io->pool(), &buffer, 1)) return 0;
    const Wrapping wrapping{&header, inner.data(), static_cast<uint16_t>(inner.size()),
                            static_cast<uint16_t>(next_id(turn)), turn.snapshot.mark(priority)};
    simd_.wrap({&wrapping, 1}, &buffer);
    tx_buffer.add(buffer, TxBuffer::copy_of(inner.data()));
    return buffer->pkt_len;
}

template <class Address>
unsigned Copier::send_fragments(const Turn& turn, std::span<const uint8_t> inner, const Tunnel& tunnel,
                                Priority priority) {
    const PortState& port = turn.snapshot.port(tunnel.port);
    const Datagram<Address> datagram(port, tunnel, inner, turn.snapshot.mark(priority), next_id(turn));
    TxBuffer& tx_buffer = egress_.tx_buffer(tunnel.port, priority);
    const unsigned pieces = datagram.pieces();
    if (!take_buffers(port.io->pool(), tx_buffer.end(), pieces)) return 0;
    unsigned bytes = 0;
    for (unsigned piece = 0; piece < pieces; piece++) {
        datagram.write(tx_buffer.end()[piece], piece);
        bytes += tx_buffer.end()[piece]->pkt_len;
    }
    tx_buffer.extend(pieces, TxBuffer::copy_of(inner.data()));
    return bytes;
}

/// With the addresses of `way`: an MB-UPF knows a session by one source and one group.
template <class Address>
unsigned Copier::send_plain(const Turn& turn, std::span<const uint8_t> packet, TransportChecksum checksum,
                            const Tunnel& way, Priority priority) {
    using Header = IpHeader<Address>;
    const PortState& port = turn.snapshot.port(way.port);
    TxBuffer& tx_buffer = egress_.tx_buffer(way.port, priority);
    if (!take_buffers(port.io->pool(), tx_buffer.end(), 1)) return 0;
    uint8_t* frame = start_frame(*tx_buffer.end(), ethernet_bytes + packet.size());
    write_ethernet<Address>(frame, {way.next_hop, port.mac});
    uint8_t* ip = frame + ethernet_bytes;
    std::memcpy(ip, packet.data(), packet.size());
    Header::set_traffic_class(ip, turn.snapshot.mark(priority).applied_to(Header::traffic_class(ip)));
    ip[Header::ttl_at] = fresh_ttl;
    replace_address(ip, Header::source_at, way.source.as<Address>(), checksum);
    replace_address(ip, Header::destination_at, way.to.address.as<Address>(), checksum);
    Header::seal(ip);
    tx_buffer.extend(1, TxBuffer::copy_of(packet.data()));
    return static_cast<unsigned>(ethernet_bytes + packet.size());
}

unsigned Copier::send_on_bearer(const Turn& turn, std::span<const uint8_t> packet, TransportChecksum checksum,
                                const BearerRoute& route, Priority priority) {
    const PortId port = turn.snapshot.bearer_port;
    if (route.tunnels_whole(packet.size(), turn.snapshot.port(port).mtu))
        return send_whole(turn, packet, header_for(turn, route), port, priority);
    Tunnel way{port, route.next_hop.value_or(Mac{}), route.source.value_or(Ip{}), route.to};
    if (route.form == BearerRoute::Form::tunnelled) return encapsulate(turn, packet, way, priority);
    if (route.form == BearerRoute::Form::as_it_came) {
        way.source = source_ip(packet.data());
        way.to.address = destination_ip(packet.data());
    }
    return way.source.is_v4() ? send_plain<Ip4>(turn, packet, checksum, way, priority)
                              : send_plain<Ip6>(turn, packet, checksum, way, priority);
}

unsigned Copier::encapsulate(const Turn& turn, std::span<const uint8_t> inner, const Tunnel& tunnel,
                             Priority priority) {
    const PortState& port = turn.snapshot.port(tunnel.port);
    if (inner.size() + tunnel_bytes(tunnel.source.family()) <= port.mtu) {
        const TunnelHeader header({tunnel.next_hop, port.mac}, tunnel.source, tunnel.to, port.udp_offload);
        return send_whole(turn, inner, header, tunnel.port, priority);
    }
    return tunnel.source.is_v4() ? send_fragments<Ip4>(turn, inner, tunnel, priority)
                                 : send_fragments<Ip6>(turn, inner, tunnel, priority);
}

}  // namespace iops

// Makes the copies of a group packet, and the Maps and Unmaps that go with those on a bearer (TS 23.180 10.4.5).
#pragma once

#include "dataplane/stages/simd/loops.hpp"

namespace iops {

/// A whole IP packet inside IP and UDP: for MB2-U and N6mb, or for a member that wants the group's address.
struct Tunnel {
    PortId port;
    Mac next_hop;
    Ip source;
    Endpoint to;
};

class Copier {
public:
    /// It puts its frames in the transmit buffers of `egress`.
    Copier(const SimdLoops& simd, unsigned worker, Egress& egress, Accounting& accounting)
        : simd_(simd), egress_(egress), accounting_(accounting), fragment_id_(worker) {}

    void use(TableView& table) { mappings_ = &table.mappings; }

    // These three return the bytes of their frames, or 0 when there are no buffers for them now.
    /// One unicast copy for each member.
    template <class Address>
    size_t stamp(const Turn& turn, const Stencil& stencil, std::span<const Address> members, Priority priority,
                 Nanos flow) {
        TxBuffer& buffer = egress_.tx_buffer(PortId::sgi, priority);
        if (!take_buffers(turn.snapshot.sgi().io->pool(), buffer.end(), members.size())) return 0;
        simd_.stamp(stencil, members, buffer.end());
        buffer.extend(members.size(), flow);
        return members.size() * stencil.bytes;
    }
    /// The outer packet goes in fragments if it is over the MTU.
    unsigned encapsulate(const Turn& turn, std::span<const uint8_t> inner, const Tunnel& tunnel, Priority priority);
    /// For a bearer that has a source and a next hop. One with no tunnel takes only packets that fit its MTU.
    unsigned send_on_bearer(const Turn& turn, std::span<const uint8_t> packet, TransportChecksum checksum,
                            const BearerRoute& route, Priority priority);

    /// Call it before a packet of the group is sent on the bearer. It sends a Map first, unless the listeners have one.
    /// False when there is no buffer for that now. Control prepares the messages, and the workers time them.
    bool map_before(const Turn& turn, const rte_mbuf* packet, const table::Group& group, const BearerRoute& route,
                    Priority priority);
    /// Repeats the Maps of the calls that go on, and unmaps those that have ended.
    void repeat_maps(const Turn& turn);
    [[nodiscard]] Nanos next_map_due() const { return mappings_->next_due(); }

    /// Room for the frame of a Stencil.
    uint8_t* stencil_frame() { return stencil_frame_.data(); }

private:
    template <class Address>
    unsigned send_tunnelled(const Turn& turn, std::span<const uint8_t> inner, const Tunnel& tunnel, Priority priority);
    template <class Address>
    unsigned send_plain(const Turn& turn, std::span<const uint8_t> packet, TransportChecksum checksum,
                        const Tunnel& way, Priority priority);
    bool send_notice(const Turn& turn, const BearerRoute& route, std::span<const uint8_t> payload, Priority priority);
    bool send_map(const Turn& turn, Mapping* mapping, const table::Notice& notice, const BearerRoute& route,
                  Priority priority);
    void tend_mapping(const Turn& turn, Mapping& mapping);

    const SimdLoops& simd_;
    Egress& egress_;
    Accounting& accounting_;
    Mappings* mappings_ = nullptr;
    uint32_t fragment_id_;
    alignas(64) std::array<uint8_t, max_mtu + 256> stencil_frame_{};  ///< copying may read past the frame's end
};

}  // namespace iops

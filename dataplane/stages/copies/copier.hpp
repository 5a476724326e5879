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

    /// Prepares the headers of the snapshot's bearers.
    void use(const Snapshot& snapshot, TableView& table);
    /// Makes the copies that `Egress::straight` lists, and frees their packets.
    void send_straight(const Turn& turn, const Burst& burst);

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
                    Priority priority) {
        Mapping* mapping = standing_mapping(turn, group, route, priority);
        if (mapping == nullptr) return map(turn, packet, group, route, priority);
        if (mapping != &unneeded_) mappings_->note_packet(*mapping, turn.now);
        return true;
    }
    /// Repeats the Maps of the calls that go on, and unmaps those that have ended.
    void repeat_maps(const Turn& turn);
    [[nodiscard]] Nanos next_map_due() const { return mappings_->next_due(); }

    /// Room for the frame of a Stencil.
    uint8_t* stencil_frame() { return stencil_frame_.data(); }

private:
    [[nodiscard]] const TunnelHeader& header_for(const Turn& turn, const BearerRoute& route) const {
        return headers_[static_cast<size_t>(&route - turn.snapshot.bearers.data())];
    }
    /// Each worker keeps to its own residue.
    uint32_t next_id(const Turn& turn) { return fragment_id_ += std::bit_ceil(turn.workers); }
    unsigned send_whole(const Turn& turn, std::span<const uint8_t> inner, const TunnelHeader& header, PortId port,
                        Priority priority);
    template <class Address>
    unsigned send_fragments(const Turn& turn, std::span<const uint8_t> inner, const Tunnel& tunnel, Priority priority);
    template <class Address>
    unsigned send_plain(const Turn& turn, std::span<const uint8_t> packet, TransportChecksum checksum,
                        const Tunnel& way, Priority priority);
    /// The call's mapping, if the listeners have the Map that a packet of this class needs. `unneeded_` if it needs
    /// none.
    Mapping* standing_mapping(const Turn& turn, const table::Group& group, const BearerRoute& route,
                              Priority priority) {
        const table::Notice* notice = group.notice(route.id);
        if (notice == nullptr || turn.snapshot.tuning.map_repeat == 0) return &unneeded_;
        Mapping* mapping = mappings_->find(group.tag, route.id);
        // A packet of a higher class could overtake the Map that was sent in a lower one.
        const bool stands = mapping != nullptr && mapping->digest == notice->digest && mapping->priority >= priority &&
                            mapping->sent_to == route.to;
        return stands ? mapping : nullptr;
    }
    bool map(const Turn& turn, const rte_mbuf* packet, const table::Group& group, const BearerRoute& route,
             Priority priority);
    bool send_notice(const Turn& turn, const BearerRoute& route, std::span<const uint8_t> payload, Priority priority);
    bool send_map(const Turn& turn, Mapping* mapping, const table::Notice& notice, const BearerRoute& route,
                  Priority priority);
    void tend_mapping(const Turn& turn, Mapping& mapping);

    const SimdLoops& simd_;
    Egress& egress_;
    Accounting& accounting_;
    Mappings* mappings_ = nullptr;
    Mapping unneeded_;
    std::vector<TunnelHeader> headers_;  ///< in the order of the snapshot's bearers
    uint32_t fragment_id_;
    alignas(64) std::array<uint8_t, max_mtu + 256> stencil_frame_{};  ///< copying may read past the frame's end
};

}  // namespace iops

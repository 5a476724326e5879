// The inner loop of the replicate stage: one unicast copy for each member, from a stencil.
#pragma once

#include "dataplane/packet/transport.hpp"

namespace iops {

/// A finished copy whose destination address is zero, and the sums that its checksums have without one.
struct Stencil {
    const uint8_t* frame;  ///< aligned to a cache line, and readable to the end of its last one
    unsigned bytes;
    uint64_t header_sum;
    uint64_t transport_sum;
    TransportChecksum checksum;
};

/// Copies are whole buffers. For voice, two cache lines of stores cost less than a second, shared segment would.
template <class Address>
void stamp_copies(const Stencil& shared, std::span<const Address> members, rte_mbuf* const* buffers) {
    using Header = IpHeader<Address>;
    using Chunk [[gnu::vector_size(32), gnu::aligned(1), gnu::may_alias]] = uint8_t;
    const Stencil stencil = shared;
    const auto* from = reinterpret_cast<const Chunk*>(stencil.frame);
    const size_t chunks = (stencil.bytes + sizeof(Chunk) - 1) / sizeof(Chunk);
    const Chunk first = from[0], second_chunk = from[1], third = from[2], fourth = from[3];
    for (const Address member : members) {
        // The data follows its rte_mbuf, so finding it needs no load that later ones would wait for.
        rte_mbuf* buffer = *buffers++;
        start_frame(buffer, stencil.bytes);
        uint8_t* frame = reinterpret_cast<uint8_t*>(buffer + 1) + RTE_PKTMBUF_HEADROOM;
        auto* to = reinterpret_cast<Chunk*>(frame);
        to[0] = first;
        to[1] = second_chunk;
        to[2] = third;
        to[3] = fourth;
        for (size_t chunk = 4; chunk < chunks; chunk++) to[chunk] = from[chunk];

        uint8_t* ip = frame + ethernet_bytes;
        const uint64_t address_sum = sum_of(member);
        store(ip + Header::destination_at, member);
        if constexpr (family_of<Address> == Family::v4) {
            store(ip + Header::checksum_at, complement(fold(stencil.header_sum + address_sum)));
        }
        if (stencil.checksum.at != 0) {
            store(ip + stencil.checksum.at, stencil.checksum.finish(stencil.transport_sum + address_sum));
        }
    }
}

}  // namespace iops

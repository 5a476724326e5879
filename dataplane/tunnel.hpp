// Wrapping a whole IP packet in IP and UDP, for MB2-U and N6mb, or for a member that wants the group's address.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

struct Tunnel {
    PortId port;
    Mac next_hop;
    Ip source;
    Endpoint to;
};

/// Adds the outer packet to the outbox, in fragments if it is over the MTU. Returns the bytes of its frames, or 0
/// when there are no buffers for them now.
unsigned encapsulate(Context& context, std::span<const uint8_t> inner, const Tunnel& tunnel, Priority priority);

/// The same for a bearer that has a source and a next hop. One with no tunnel takes only packets of its own family
/// that fit the MTU.
unsigned send_on_bearer(Context& context, std::span<const uint8_t> packet, TransportChecksum checksum,
                        const BearerRoute& route, Priority priority);

}  // namespace iops

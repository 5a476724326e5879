// Putting a packet in its class queue, without letting it overtake what its sender sent before a change of class.
#pragma once

#include "dataplane/context.hpp"

namespace iops {

/// The sender that the kernel's frames and our own are queued under. No user has this tag.
inline const table::Tag own_sender{UINT32_MAX};

template <class Address>
Job make_job(const Context& context, rte_mbuf* packet, Job::Kind kind) {
    const auto bit = static_cast<uint8_t>(table::hash(destination_of<Address>(ip_of(packet))) >> 26U);
    return {.packet = packet, .arrived = context.now, .kind = kind, .destination_bit = bit};
}

void enqueue(Context& context, Priority priority, Lane lane, table::Tag sender, const Job& job);

/// Queues a finished frame that we or the kernel made. It takes the class of the user that it is for.
void enqueue_own(Context& context, rte_mbuf* frame);

/// Moves the finished frames that have the addresses of `packet` from the port's lower outboxes into this class's.
void inherit_frames(Context& context, Priority priority, PortId port, const rte_mbuf* packet);

}  // namespace iops

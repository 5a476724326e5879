#include "dataplane/stages/standby.hpp"

namespace iops {

void Standby::hold(const Turn& turn, const ParsedBurst& parsed) {
    hold(turn, parsed.v4.unicast);
    hold(turn, parsed.v6.unicast);
    hold(turn, parsed.v4.multicast);
    hold(turn, parsed.v6.multicast);
    accounting_.counters.held.set(end_ - first_);
}

template <class Address>
void Standby::hold(const Turn& turn, const Batch<Address>& batch) {
    const Pools& pools = turn.snapshot.pools;
    // They take the buffers of the normal queue, which is empty meanwhile.
    const size_t most = std::min<size_t>(capacity, turn.snapshot.tuning.queue_capacity);
    for (rte_mbuf* packet : std::span(batch.packets.data(), batch.count)) {
        const Ip destination = destination_of<Address>(ip_of(packet));
        if (!destination.is_group() && !any_contains(pools.ue, destination) && !pools.to_ue(destination)) {
            slow_path_.to_host(turn, PortId::sgi, packet);
        } else if ((frame_of(packet)[0] & 1U) != 0 ||
                   end_ - first_ == most) {  // the other box gets a multicast frame too
            accounting_.drop(turn, packet, Drop::standby);
        } else {
            held_[end_++ % capacity] = {packet, turn.now};
        }
    }
}

void Standby::drop_until(const Turn& turn, Nanos time) {
    while (has_any() && held_[first_ % capacity].at <= time)
        accounting_.drop(turn, held_[first_++ % capacity].packet, Drop::standby);
    accounting_.counters.held.set(end_ - first_);
}

std::span<rte_mbuf*> Standby::release(std::span<rte_mbuf*> room) {
    const std::span released = room.first(std::min(room.size(), end_ - first_));
    for (rte_mbuf*& packet : released) packet = held_[first_++ % capacity].packet;
    accounting_.counters.held.set(end_ - first_);
    return released;
}

}  // namespace iops

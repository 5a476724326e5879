#include "dataplane/stages/receive.hpp"

#include "dataplane/packet/vlan.hpp"

namespace iops {
namespace {

/// A multicast frame is ours unless it holds a unicast packet.
bool is_own_multicast(const rte_mbuf* packet) {
    const unsigned ethertype = load_be16(frame_of(packet) + ethertype_at);
    return (frame_of(packet)[0] & 1U) != 0 &&
           (ethertype == IpHeader<Ip4>::ethertype
                ? destination_of<Ip4>(ip_of(packet)).is_multicast()
                : ethertype != IpHeader<Ip6>::ethertype || destination_of<Ip6>(ip_of(packet)).is_multicast());
}

}  // namespace

std::span<rte_mbuf*> receive(const Turn& turn, PortId port, unsigned queue, RxBuffer& buffer, Accounting& accounting) {
    const PortState& state = turn.snapshot.port(port);
    const std::span frames(buffer.data(), state.io->receive(queue, {buffer.data(), turn.snapshot.tuning.burst}));
    if (frames.empty()) return {};
    accounting.timer.finished(Stage::receive);
    accounting.counters.ports[index(port)].received += frames.size();
    if (state.vlan != 0) strip_vlan(frames, state.vlan);
    Accounting::trace(turn, frames, port, Capture::Event::received);
    return frames;
}

std::span<rte_mbuf*> keep_own_frames(const Turn& turn, std::span<rte_mbuf*> packets, SlowPath& slow_path) {
    uint64_t own = 0;
    std::memcpy(&own, turn.snapshot.sgi().mac.bytes.data(), sizeof(Mac));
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
            slow_path.to_host(turn, PortId::sgi, packet);
        }
    }
    return packets.first(kept);
}

}  // namespace iops

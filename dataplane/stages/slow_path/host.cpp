// The slow path's frames to and from the kernel.
#include "dataplane/stages/slow_path/slow_path.hpp"

namespace iops {
namespace {

bool is_for_handset(const Snapshot& snapshot, const rte_mbuf* frame) {
    return (holds<Ip4>(frame) || holds<Ip6>(frame)) && any_contains(snapshot.pools.ue, destination_ip(ip_of(frame)));
}

}  // namespace

void SlowPath::to_host(const Turn& turn, PortId port, rte_mbuf* frame) {
    HostRings* host = turn.snapshot.port(port).host.get();
    if (host == nullptr) return accounting_.drop(turn, frame, Drop::not_session, port);
    const uint64_t rate = turn.share_of(turn.snapshot.tuning.host_rate);
    if (!host_limits_[index(port)].allow(frame, host->to_kernel(), rate, turn.now))
        return accounting_.drop(turn, frame, Drop::host_limited, port);
    if (rte_pktmbuf_linearize(frame) != 0) return accounting_.drop(turn, frame, Drop::too_big, port);
    if (rte_ring_enqueue(host->to_kernel(), frame) != 0) return accounting_.drop(turn, frame, Drop::host_limited, port);
    accounting_.counters.to_host += 1;
}

bool SlowPath::poll_host(const Turn& turn) {
    bool has_frames = false;
    for (const PortState& port : turn.snapshot.ports) {
        if (!port.host) continue;
        if (rte_ring_empty(port.host->to_kernel()) == 0) port.host->ring();
        has_frames = has_frames || rte_ring_empty(port.host->from_kernel()) == 0;
    }
    return has_frames && turn.worker == 0;
}

unsigned SlowPath::from_host(const Turn& turn, PortId port) {
    TxBuffer& buffer = egress_.host_tx_buffer(port);
    if (buffer.size != 0 || !turn.snapshot.port(port).host) return 0;
    std::array<rte_mbuf*, 32> frames;
    const unsigned count = rte_ring_dequeue_burst(turn.snapshot.port(port).host->from_kernel(),
                                                  reinterpret_cast<void**>(frames.data()), frames.size(), nullptr);
    for (rte_mbuf* frame : std::span(frames.data(), count)) {
        // What goes to a handset uses the radio, so it takes its turn under the port's rate. The rest does not.
        if (port == PortId::sgi && is_for_handset(turn.snapshot, frame)) {
            egress_.enqueue_own(turn, frame);
        } else {
            accounting_.counters.originated += 1;
            buffer.add(frame, turn.now);
        }
    }
    return count;
}

}  // namespace iops

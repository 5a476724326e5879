#include "dataplane/host.hpp"

#include <netinet/icmp6.h>
#include <sys/eventfd.h>

#include "common/error.hpp"
#include "dataplane/enqueue.hpp"

namespace iops {
namespace {

constexpr uint32_t neighbour_rate = 2000;

rte_ring* make_ring() {
    const auto bytes = static_cast<size_t>(rte_ring_get_memsize(HostRings::slots));
    auto* ring = static_cast<rte_ring*>(aligned_alloc(RTE_CACHE_LINE_SIZE, bytes));
    if (ring == nullptr) throw std::bad_alloc();
    rte_ring_init(ring, "host", HostRings::slots, RING_F_SC_DEQ);
    return ring;
}

template <class Address>
bool holds(const rte_mbuf* frame, unsigned payload_bytes = 0) {
    return frame->data_len >= ethernet_bytes + IpHeader<Address>::bytes + payload_bytes &&
           load_be16(frame_of(frame) + ethertype_at) == IpHeader<Address>::ethertype;
}

bool is_neighbour_discovery(const rte_mbuf* frame) {
    if (load_be16(frame_of(frame) + ethertype_at) == arp_ethertype) return true;
    const uint8_t* ip = ip_of(frame);
    const uint8_t type = ip[IpHeader<Ip6>::bytes];
    return holds<Ip6>(frame, 1) && ip[IpHeader<Ip6>::protocol_at] == IPPROTO_ICMPV6 &&
           (type == ND_NEIGHBOR_SOLICIT || type == ND_NEIGHBOR_ADVERT);
}

bool is_for_handset(const Site& site, const rte_mbuf* frame) {
    return (holds<Ip4>(frame) || holds<Ip6>(frame)) && any_contains(site.pools.ue, destination_ip(ip_of(frame)));
}

}  // namespace

HostRings::HostRings()
    : to_kernel_(make_ring()), from_kernel_(make_ring()), doorbell_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) {
    if (!doorbell_) throw system_failure("cannot make an eventfd");
}

HostRings::~HostRings() {
    for (rte_ring* ring : {to_kernel(), from_kernel()}) {
        for (void* frame = nullptr; rte_ring_dequeue(ring, &frame) == 0;)
            rte_pktmbuf_free(static_cast<rte_mbuf*>(frame));
    }
}

void HostRings::ring() {
    if (!ringing_.exchange(true)) eventfd_write(doorbell_.get(), 1);
}

void HostRings::answer() {
    eventfd_t count = 0;
    eventfd_read(doorbell_.get(), &count);
    ringing_.exchange(false);
}

bool HostLimits::allow(const rte_mbuf* frame, const rte_ring* ring, uint64_t rate, Nanos now) {
    if (is_neighbour_discovery(frame)) return neighbour_discovery_.allow(neighbour_rate, now);
    return rte_ring_count(ring) < HostRings::slots * 3 / 4 && others_.allow(rate, now);
}

void pass_to_host(Context& context, PortId port, rte_mbuf* frame) {
    HostRings* host = context.site->port(port).host.get();
    if (host == nullptr) return context.drop(frame, Drop::not_session, port);
    const uint64_t rate = context.share_of(context.site->tuning.host_rate);
    if (!context.host_limits[index(port)].allow(frame, host->to_kernel(), rate, context.now)) {
        return context.drop(frame, Drop::host_limited, port);
    }
    if (rte_pktmbuf_linearize(frame) != 0) return context.drop(frame, Drop::too_big, port);
    if (rte_ring_enqueue(host->to_kernel(), frame) != 0) return context.drop(frame, Drop::host_limited, port);
    context.counters.to_host += 1;
}

unsigned take_from_host(Context& context, PortId port) {
    Outbox& outbox = context.host_outboxes[index(port)];
    if (outbox.size != 0) return 0;
    std::array<rte_mbuf*, 32> frames;
    const unsigned count = rte_ring_dequeue_burst(context.site->port(port).host->from_kernel(),
                                                  reinterpret_cast<void**>(frames.data()), frames.size(), nullptr);
    if (count != 0) context.reader().enter();
    for (rte_mbuf* frame : std::span(frames.data(), count)) {
        // What goes to a handset uses the radio, so it takes its turn under the port's rate. The rest does not.
        if (port == PortId::sgi && is_for_handset(*context.site, frame)) {
            enqueue_own(context, frame);
        } else {
            context.counters.originated += 1;
            outbox.add(frame, context.now);
        }
    }
    return count;
}

}  // namespace iops

#include "dataplane/state/host_rings.hpp"

#include <netinet/icmp6.h>
#include <sys/eventfd.h>

#include "common/error.hpp"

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

bool is_neighbour_discovery(const rte_mbuf* frame) {
    if (load_be16(frame_of(frame) + ethertype_at) == arp_ethertype) return true;
    const uint8_t* ip = ip_of(frame);
    const uint8_t type = ip[IpHeader<Ip6>::bytes];
    return holds<Ip6>(frame, 1) && ip[IpHeader<Ip6>::protocol_at] == IPPROTO_ICMPV6 &&
           (type == ND_NEIGHBOR_SOLICIT || type == ND_NEIGHBOR_ADVERT);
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

}  // namespace iops

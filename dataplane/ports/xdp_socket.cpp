#include "dataplane/ports/xdp_socket.hpp"

#include <sys/socket.h>

#include "common/error.hpp"
#include "dataplane/packet/headers.hpp"

namespace iops {
namespace {

/// A buffer starts with the pool's own header, and its rte_mbuf follows.
constexpr unsigned mbuf_at = RTE_CACHE_LINE_SIZE;
constexpr unsigned data_at = mbuf_at + sizeof(rte_mbuf);
/// The most that the kernel copies in one system call.
constexpr unsigned frames_per_kick = 32;

/// Takes the line from the core that received it in one step, where reading and then writing it would take two.
void prefetch_to_write(const uint8_t* line) {
#if defined(__x86_64__)
    asm("prefetchw %0" : : "m"(*line));  // the compiler would not use it for our oldest CPUs, which ignore it
#else
    __builtin_prefetch(line, 1);
#endif
}

}  // namespace

XdpMemory::XdpMemory(const BufferPool& pool) {
    const xsk_umem_config config{.fill_size = IOPS_RING_FRAMES,
                                 .comp_size = transmit_descriptors,
                                 .frame_size = pool.get()->header_size + pool.get()->elt_size,
                                 .frame_headroom = data_at,
                                 .flags = XDP_UMEM_UNALIGNED_CHUNK_FLAG};
    const int result =
        xsk_umem__create(&umem_, pool.block().data(), pool.block().size(), &first_fill_, &first_completion_, &config);
    if (result != 0) {
        throw Error(Fault::unavailable, "cannot give AF_XDP its buffers: {}; it needs CAP_NET_RAW and CAP_IPC_LOCK",
                    errno_text(-result));
    }
}

XdpSocket::XdpSocket(const std::string& interface, unsigned queue, const BufferPool& pool, XdpMemory& memory,
                     iops_ring_state& shared, bool copies)
    : base_(pool.block().data()), pool_(pool.get()), shared_(shared) {
    xsk_socket_config config{};
    config.rx_size = IOPS_RING_FRAMES;
    config.tx_size = transmit_descriptors;
    config.libxdp_flags = XSK_LIBXDP_FLAGS__INHIBIT_PROG_LOAD;
    config.bind_flags = XDP_USE_NEED_WAKEUP | (copies ? XDP_COPY : 0);
    xsk_socket* made = nullptr;
    // When the queue is still busy, libxdp unmaps the first socket's rings unless it is given the very same two.
    xsk_ring_prod& fill = queue == 0 ? memory.first_fill_ : fill_;
    xsk_ring_cons& completion = queue == 0 ? memory.first_completion_ : completion_;
    const int result = xsk_socket__create_shared(&made, interface.c_str(), queue, memory.get(), &receive_, &transmit_,
                                                 &fill, &completion, &config);
    if (result != 0) {
        throw Error(result == -EBUSY ? Fault::conflict : Fault::unavailable,
                    "cannot bind an AF_XDP socket to queue {} of {}: {}", queue, interface, errno_text(-result));
    }
    socket_.reset(made);
    fill_ = fill;
    completion_ = completion;
    fd_ = xsk_socket__fd(made);
    xdp_options options{};
    socklen_t size = sizeof options;
    copies_ =
        getsockopt(fd_, SOL_XDP, XDP_OPTIONS, &options, &size) != 0 || (options.flags & XDP_OPTIONS_ZEROCOPY) == 0;
    refill();
}

rte_mbuf* XdpSocket::buffer_at(uint64_t address) const {
    return reinterpret_cast<rte_mbuf*>(base_ + xsk_umem__extract_addr(address) + mbuf_at);
}

uint64_t XdpSocket::address_of(const rte_mbuf* buffer) const {
    return static_cast<uint64_t>(reinterpret_cast<const uint8_t*>(buffer) - base_) - mbuf_at;
}

unsigned XdpSocket::receive(std::span<rte_mbuf*> frames) {
    if (held_up_) kick();
    if (in_flight_ != 0) collect_sent();
    uint32_t at = 0;
    receive_.cached_prod = __atomic_load_n(receive_.producer, __ATOMIC_ACQUIRE);  // libxdp would keep to an old one
    const unsigned count = xsk_ring_cons__peek(&receive_, static_cast<uint32_t>(frames.size()), &at);
    for (rte_mbuf*& frame : frames.first(count)) {
        const xdp_desc& arrived = *xsk_ring_cons__rx_desc(&receive_, at++);
        const uint8_t* bytes = base_ + xsk_umem__add_offset_to_addr(arrived.addr);
        prefetch_to_write(bytes);
        __builtin_prefetch(bytes + RTE_CACHE_LINE_SIZE);
        frame = buffer_at(arrived.addr);
        start_frame(frame, arrived.len);
        frame->data_off = static_cast<uint16_t>(xsk_umem__extract_offset(arrived.addr) - data_at);
    }
    if (count != 0) xsk_ring_cons__release(&receive_, count);
    unfilled_ += count;
    // Both of these take cache lines from the core that receives, so they are not done for every frame or every look.
    constexpr unsigned often_enough = 64;
    if ((unreported_ += count + 1) >= often_enough) {
        refill();
        report_progress();
        if (!copies_ && xsk_ring_prod__needs_wakeup(&fill_) != 0)
            recvfrom(fd_, nullptr, 0, MSG_DONTWAIT, nullptr, nullptr);
    }
    return count;
}

void XdpSocket::refill() {
    std::array<rte_mbuf*, max_burst> buffers;
    while (const unsigned count = std::min({unfilled_, max_burst, xsk_prod_nb_free(&fill_, unfilled_)})) {
        if (!take_buffers(pool_, buffers.data(), count)) return;
        uint32_t at = 0;
        xsk_ring_prod__reserve(&fill_, count, &at);
        for (const rte_mbuf* buffer : std::span(buffers.data(), count))
            *xsk_ring_prod__fill_addr(&fill_, at++) = address_of(buffer);
        xsk_ring_prod__submit(&fill_, count);
        unfilled_ -= count;
    }
}

/// Worked out from the ring each time, so that frames which the kernel lost on the way do not count for ever.
void XdpSocket::report_progress() {
    unreported_ = 0;
    const uint64_t taken = __atomic_load_n(&shared_.taken, __ATOMIC_ACQUIRE);
    const uint32_t waiting = __atomic_load_n(receive_.producer, __ATOMIC_ACQUIRE) - receive_.cached_cons;
    const uint64_t read = taken - waiting - unfilled_;
    if (read != shared_.read) __atomic_store_n(&shared_.read, read, __ATOMIC_RELAXED);
}

void XdpSocket::expect_normal(unsigned most) {
    refill();
    report_progress();
    __atomic_store_n(&shared_.withheld, IOPS_NORMAL_ROOM - std::min<unsigned>(most, IOPS_NORMAL_ROOM),
                     __ATOMIC_RELAXED);
}

unsigned XdpSocket::transmit(std::span<rte_mbuf*> frames) {
    if (held_up_) kick();
    unsigned sent = 0;
    // Nothing is put behind frames that are held up, so that what comes next can still be chosen by its class.
    while (!held_up_ && sent < frames.size()) {
        if (in_flight_ != 0) collect_sent();
        const unsigned count = std::min({static_cast<unsigned>(frames.size()) - sent, transmit_descriptors - in_flight_,
                                         copies_ ? frames_per_kick : transmit_descriptors});
        uint32_t at = 0;
        if (count == 0 || xsk_ring_prod__reserve(&transmit_, count, &at) == 0) break;
        for (const rte_mbuf* frame : frames.subspan(sent, count))
            *xsk_ring_prod__tx_desc(&transmit_, at++) = {address_of(frame) | (uint64_t{data_at} + frame->data_off)
                                                                                 << XSK_UNALIGNED_BUF_OFFSET_SHIFT,
                                                         frame->data_len, 0};
        xsk_ring_prod__submit(&transmit_, count);
        in_flight_ += count;
        sent += count;
        kick();
    }
    return sent;
}

void XdpSocket::kick() {
    if (!copies_) {
        if (xsk_ring_prod__needs_wakeup(&transmit_) != 0) sendto(fd_, nullptr, 0, MSG_DONTWAIT, nullptr, 0);
        return;
    }
    // EBUSY says that the driver dropped one frame, and that the kernel stopped there.
    for (unsigned tries = 0; tries <= frames_per_kick; tries++) {
        if (sendto(fd_, nullptr, 0, MSG_DONTWAIT, nullptr, 0) == 0 || errno != EBUSY) break;
        unsent_ += 1;
    }
    held_up_ = __atomic_load_n(transmit_.consumer, __ATOMIC_ACQUIRE) != transmit_.cached_prod;
}

void XdpSocket::collect_sent() {
    std::array<rte_mbuf*, transmit_descriptors> buffers;
    uint32_t at = 0;
    const unsigned count = xsk_ring_cons__peek(&completion_, transmit_descriptors, &at);
    if (count == 0) return;
    for (rte_mbuf*& buffer : std::span(buffers.data(), count))
        buffer = buffer_at(*xsk_ring_cons__comp_addr(&completion_, at++));
    xsk_ring_cons__release(&completion_, count);
    rte_mempool_put_bulk(pool_, reinterpret_cast<void**>(buffers.data()), count);  // we send no shared buffer
    in_flight_ -= count;
}

uint64_t XdpSocket::missed() const {
    xdp_statistics counted{};
    socklen_t size = sizeof counted;
    return getsockopt(fd_, SOL_XDP, XDP_STATISTICS, &counted, &size) == 0 ? counted.rx_dropped + counted.rx_ring_full
                                                                          : 0;
}

}  // namespace iops

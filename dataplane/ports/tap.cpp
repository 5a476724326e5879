#include "dataplane/ports/tap.hpp"

#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <sys/ioctl.h>

#include "common/error.hpp"

namespace iops {

Tap::Tap(EventLoop& loop, const KernelNet& kernel, const PortConfig& config, const Mac& mac, std::function<void()> wake)
    : loop_(loop), tap_(open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC)), wake_(std::move(wake)) {
    ifreq request{};
    request.ifr_flags = IFF_TAP | IFF_NO_PI;
    config.host_tap.copy(request.ifr_name, IFNAMSIZ - 1);
    if (!tap_ || ioctl(tap_.get(), TUNSETIFF, &request) != 0) {
        throw system_failure("cannot make the TAP {} (it needs root or CAP_NET_ADMIN, and a name not in use)",
                             config.host_tap);
    }
    const int index = kernel.link(config.host_tap).value_or(KernelLink{}).index;
    kernel.bring_up(index, mac, config.mtu.value_or(default_mtu));
    for (const Prefix& address : config.addresses) kernel.add_address(index, address);
    loop_.watch(tap_.get(), [this] { collect(); });
}

Tap::~Tap() {
    connect(nullptr);
    loop_.forget(tap_.get());
}

std::shared_ptr<HostRings> Tap::connect(rte_mempool* pool) {
    if (rings_) loop_.forget(rings_->doorbell());
    pool_ = pool;
    rings_ = pool != nullptr ? std::make_shared<HostRings>() : nullptr;
    if (rings_) loop_.watch(rings_->doorbell(), [this] { deliver(); });
    return rings_;
}

void Tap::deliver() {
    rings_->answer();
    void* item = nullptr;
    for (unsigned i = 0; i < HostRings::slots && rte_ring_dequeue(rings_->to_kernel(), &item) == 0; i++) {
        auto* frame = static_cast<rte_mbuf*>(item);
        std::ignore = write(tap_.get(), frame_of(frame), frame->data_len);  // the TAP's own counters show a refusal
        rte_pktmbuf_free(frame);
    }
}

void Tap::collect() {
    std::array<uint8_t, max_mtu + ethernet_bytes + vlan_bytes> bytes;
    for (unsigned i = 0; i < 64; i++) {
        const ssize_t length = read(tap_.get(), bytes.data(), bytes.size());
        if (length < 0 && errno == EBADFD) loop_.forget(tap_.get());  // someone deleted the TAP
        if (length < 0) break;
        rte_mbuf* frame = pool_ != nullptr ? rte_pktmbuf_alloc(pool_) : nullptr;
        char* room = frame != nullptr ? rte_pktmbuf_append(frame, static_cast<uint16_t>(length)) : nullptr;
        if (room != nullptr) std::memcpy(room, bytes.data(), static_cast<size_t>(length));
        if (room == nullptr || !limits_.allow(frame, rings_->from_kernel(), rate_, monotonic_now()) ||
            rte_ring_enqueue(rings_->from_kernel(), frame) != 0) {
            rte_pktmbuf_free(frame);
            dropped_++;
        }
    }
    wake_();
}

}  // namespace iops

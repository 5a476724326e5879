// The way out for bearers that feed one of this host's interfaces, like the TUN of srsRAN's MBMS-GW.
//
// Their copies are queued, shaped and captured with the bearer port's other frames. They have a destination MAC that
// names the interface, and the port hands them here in place of sending them.
#pragma once

#include <atomic>

#include "common/handle.hpp"
#include "dataplane/packet/headers.hpp"

namespace iops {

class InterfaceOutlet {
public:
    /// The destination MAC for frames into that interface. For the main thread. Throws Error.
    Mac address_of(int interface);

    [[nodiscard]] bool is_in_use() const { return in_use_.load(std::memory_order_acquire); }
    static bool takes(const rte_mbuf* frame) { return load<uint16_t>(frame_of(frame)) == mac_start; }
    /// Sends their IP packets with one system call, and frees them all.
    void send(std::span<rte_mbuf*> frames);
    /// The packets that the kernel has not taken.
    [[nodiscard]] uint64_t refused() const { return refused_.load(std::memory_order_relaxed); }

private:
    static constexpr uint16_t mac_start = 0x6903;  ///< 03:69, which is local and multicast, and so no next hop's

    Fd socket_;
    std::atomic<bool> in_use_ = false;  ///< stored with release once `socket_` is open
    std::atomic<uint64_t> refused_ = 0;
};

}  // namespace iops

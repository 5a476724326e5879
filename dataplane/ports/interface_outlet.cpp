#include "dataplane/ports/interface_outlet.hpp"

#include <linux/if_packet.h>
#include <sys/socket.h>

#include <algorithm>

#include "common/error.hpp"

namespace iops {

Mac InterfaceOutlet::address_of(int interface) {
    if (!socket_) socket_ = Fd(socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (!socket_) throw system_failure("cannot open a packet socket, which needs CAP_NET_RAW");
    in_use_.store(true, std::memory_order_release);
    Mac mac;
    store(mac.bytes.data(), mac_start);
    store(mac.bytes.data() + sizeof mac_start, interface);
    return mac;
}

void InterfaceOutlet::send(std::span<rte_mbuf*> frames) {
    constexpr size_t most = 64;
    std::array<sockaddr_ll, most> targets;
    std::array<iovec, most> packets;
    std::array<mmsghdr, most> messages;
    for (size_t done = 0; done < frames.size();) {
        const size_t count = std::min(most, frames.size() - done);
        for (size_t i = 0; i < count; i++) {
            uint8_t* frame = frame_of(frames[done + i]);
            const unsigned ip_at =
                ethernet_bytes + (load_be16(frame + ethertype_at) == vlan_ethertype ? vlan_bytes : 0);
            targets[i] = {
                AF_PACKET, load<uint16_t>(frame + ip_at - 2), load<int>(frame + sizeof mac_start), 0, 0, sizeof(Mac),
                {}};
            store(targets[i].sll_addr, Mac::of_multicast(destination_ip(frame + ip_at)));  // a TUN has no use for it
            packets[i] = {frame + ip_at, frames[done + i]->data_len - ip_at};
            messages[i] = {{&targets[i], sizeof targets[i], &packets[i], 1, nullptr, 0, 0}, 0};
        }
        const int sent = sendmmsg(socket_.get(), messages.data(), static_cast<unsigned>(count), 0);
        if (sent <= 0) refused_.fetch_add(1, std::memory_order_relaxed);
        done += static_cast<size_t>(std::max(sent, 1));
    }
    rte_pktmbuf_free_bulk(frames.data(), static_cast<unsigned>(frames.size()));
}

}  // namespace iops

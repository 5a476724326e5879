#include "tools/iopsctl/masquerade.hpp"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <poll.h>

#include "common/linux/socket_address.hpp"

namespace iops::ctl {
namespace {

constexpr uint16_t discard_port = 9;

/// The source that a datagram from `from` has on the link. Nothing if it was not seen there.
std::optional<Ip> source_on_link(const KernelLink& link, const Ip& from, const Ip& to) {
    const uint32_t header_bytes = to.is_v4() ? 20 : 40;
    const size_t width = to.bytes().size();
    const Fd tap(socket(AF_PACKET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    std::array<sock_filter, 4> to_discard_port{{BPF_STMT(BPF_LD | BPF_H | BPF_ABS, header_bytes + 2),
                                                BPF_JUMP(BPF_JMP | BPF_JEQ, discard_port, 0, 1),
                                                BPF_STMT(BPF_RET, header_bytes), BPF_STMT(BPF_RET, 0)}};
    const sock_fprog filter{to_discard_port.size(), to_discard_port.data()};
    const sockaddr_ll on_link{AF_PACKET, htons(ETH_P_ALL), link.index, 0, 0, 0, {}};
    const SocketAddress source({from, 0});
    const SocketAddress target({to, discard_port});
    const Fd probe(socket(source.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0));
    if (setsockopt(tap.get(), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) != 0 ||
        bind(tap.get(), reinterpret_cast<const sockaddr*>(&on_link), sizeof on_link) != 0 ||
        bind(probe.get(), source.get(), source.size()) != 0 ||
        sendto(probe.get(), "", 0, MSG_DONTWAIT, target.get(), target.size()) != 0) {
        return std::nullopt;
    }
    std::array<uint8_t, 40> bytes{};
    const std::span<const uint8_t> header(bytes.data(),
                                          header_bytes);  // in both families it ends with the two addresses
    pollfd readable{tap.get(), POLLIN, 0};
    for (int frames = 0; frames < 16 && poll(&readable, 1, 50) > 0; frames++) {
        if (recv(tap.get(), bytes.data(), bytes.size(), 0) == header_bytes && Ip::from_bytes(header.last(width)) == to)
            return Ip::from_bytes(header.last(2 * width).first(width));
    }
    return std::nullopt;
}

}  // namespace

Findings find_masquerading(const KernelNet& kernel, const steering::Options& options) {
    Findings found;
    const std::optional<KernelLink> link = kernel.link(options.interface);
    if (!options.forwarder_address || !link) return found;
    const Ip& forwarder = *options.forwarder_address;
    for (const std::string& tun : options.tuns) {
        for (const Prefix& own : kernel.addresses(kernel.link(tun).value_or(KernelLink{}).index)) {
            if (own.address.family() != forwarder.family()) continue;
            const std::optional<Ip> seen = source_on_link(*link, own.address, forwarder);
            if (!seen || *seen == own.address) continue;
            found.warning(
                "masquerade",
                fmt::format(
                    "this host masquerades {}, so all SIP reaches the forwarder from {}: wrong passwords on one "
                    "handset lock out all, and a reassigned address cannot be claimed",
                    own.subnet().text(), seen->text()),
                fmt::format("{} -t nat -I POSTROUTING -s {} -d {} -j ACCEPT",
                            forwarder.is_v4() ? "iptables" : "ip6tables", own.subnet().text(), forwarder.text()));
        }
    }
    return found;
}

}  // namespace iops::ctl

#include "tools/ue/media.hpp"

#include <sys/socket.h>

#include <algorithm>

#include "common/error.hpp"
#include "common/linux/socket_address.hpp"

namespace iops::ue {
namespace {

constexpr uint8_t speech_type = 96;
constexpr uint8_t receipt_type = 97;
constexpr size_t speech_bytes = 73;

/// An RTP header (RFC 3550 5.1), then our own fields. Numbers are in network order, but `sent` is the talker's own.
struct [[gnu::packed]] Speech {
    uint8_t version = 0x80;
    uint8_t type = speech_type;
    uint16_t sequence = 0;
    uint32_t timestamp = 0;
    uint32_t spurt_id = 0;
    uint32_t number = 0;
    uint32_t packets = 0;
    Nanos sent = 0;
    std::array<uint8_t, speech_bytes - 28> silence{};
};

/// One socket serves both families, with IPv4 addresses mapped into IPv6.
in6_addr as_v6(const Ip& address) {
    in6_addr mapped{};
    mapped.s6_addr[10] = mapped.s6_addr[11] = 0xff;
    std::copy(address.bytes().rbegin(), address.bytes().rend(), std::rbegin(mapped.s6_addr));
    return mapped;
}

}  // namespace

Fd open_udp(uint16_t port, std::string_view chosen_by) {
    Fd opened(socket(AF_INET6, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    const int off = 0;
    setsockopt(opened.get(), IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
    const SocketAddress any({Ip6{}, port});
    if (bind(opened.get(), any.get(), any.size()) != 0)
        throw system_failure("cannot use UDP port {} ({})", port, chosen_by);
    return opened;
}

Media::Media(uint16_t port) : port_(port), socket_(open_udp(port, "--port")) {
    const int on = 1;
    setsockopt(fd(), IPPROTO_IP, IP_RECVTOS, &on, sizeof on);
    setsockopt(fd(), IPPROTO_IPV6, IPV6_RECVTCLASS, &on, sizeof on);
}

const Ip* Media::own_address(Family family) const {
    const auto own =
        std::find_if(addresses_.begin(), addresses_.end(), [&](const Ip& each) { return each.family() == family; });
    return own != addresses_.end() ? &*own : nullptr;
}

void Media::move_to(std::vector<Ip> addresses, int interface) {
    for (const auto& [socket, group] : joined_) change_membership(socket, MCAST_LEAVE_GROUP, interface_, group);
    addresses_ = std::move(addresses);
    interface_ = interface;
    for (const auto& [socket, group] : std::exchange(joined_, {})) join(socket, group);
}

void Media::join(int socket, const Ip& group) {
    joined_.emplace(socket, group);
    if (!change_membership(socket, MCAST_JOIN_GROUP, interface_, group) && errno != EADDRINUSE)
        fmt::print("cannot join {}: {}\n", group.text(), errno_text());
}

/// From the address that we published, which need not be the one that signalling uses.
void Media::send(const Ip& to, const void* bytes, size_t size) const {
    const Ip* own = own_address(to.family());
    if (own == nullptr) return;
    sockaddr_in6 target{AF_INET6, htons(port_), 0, as_v6(to), 0};
    struct {
        size_t length = CMSG_LEN(sizeof(in6_pktinfo));
        int level = IPPROTO_IPV6, type = IPV6_PKTINFO;
        in6_pktinfo source{};
    } from;
    from.source.ipi6_addr = as_v6(*own);
    iovec part{const_cast<void*>(bytes), size};
    const msghdr message{&target, sizeof target, &part, 1, &from, sizeof from, 0};
    sendmsg(fd(), &message, 0);  // a failure shows as loss
}

void Media::receive() {
    Speech speech;
    sockaddr_in6 source{};
    alignas(cmsghdr) std::array<uint8_t, 64> extras{};
    iovec part{&speech, sizeof speech};
    msghdr message{&source, sizeof source, &part, 1, extras.data(), extras.size(), 0};
    if (recvmsg(fd(), &message, 0) != sizeof speech) return;
    const Ip from = endpoint_of(reinterpret_cast<const sockaddr*>(&source)).address;
    const uint32_t number = ntohl(speech.number);
    if (speech.type == receipt_type && speech.spurt_id == spurt_id_ && number < spurt_packets_) {
        round_trips_[from].emplace(number, monotonic_now() - speech.sent);
    }
    // A bearer also brings us our own speech.
    if (speech.type != speech_type || number >= ntohl(speech.packets) || speech.spurt_id == spurt_id_) return;

    Spurt& spurt = spurts_[speech.spurt_id];
    if (spurt.heard.empty()) spurt.talker = from;
    spurt.packets = ntohl(speech.packets);
    spurt.heard.insert(number);
    spurt.last_heard = monotonic_now();
    if (const cmsghdr* traffic_class = CMSG_FIRSTHDR(&message)) spurt.dscp = *CMSG_DATA(traffic_class) >> 2U;
    speech.type = receipt_type;
    send(spurt.talker, &speech, sizeof speech);
}

void Media::report_silent(Nanos now) {
    std::erase_if(spurts_, [&](const auto& each) {
        const Spurt& spurt = each.second;
        if (now - spurt.last_heard < second) return false;
        fmt::print("heard {}: {} of {} packets, DSCP {}\n", spurt.talker.text(), spurt.heard.size(), spurt.packets,
                   spurt.dscp);
        return true;
    });
}

void Media::begin_talking(uint32_t packets) {
    spurt_id_ = static_cast<uint32_t>(monotonic_now());
    spurt_packets_ = packets;
    round_trips_.clear();
}

void Media::talk(const Ip& to, uint32_t number) {
    constexpr uint32_t samples_per_packet = 320;
    const Speech speech{.sequence = htons(static_cast<uint16_t>(number)),
                        .timestamp = htonl(number * samples_per_packet),
                        .spurt_id = spurt_id_,
                        .number = htonl(number),
                        .packets = htonl(spurt_packets_),
                        .sent = monotonic_now()};
    send(to, &speech, sizeof speech);
}

size_t Media::answers() const {
    size_t count = 0;
    for (const auto& [listener, by_number] : round_trips_) count += by_number.size();
    return count;
}

bool Media::report_listeners() {
    for (const auto& [listener, by_number] : round_trips_) {
        std::vector<double> times;
        for (const auto& [number, time] : by_number) times.push_back(static_cast<double>(time) / millisecond);
        std::sort(times.begin(), times.end());
        fmt::print("{} answered {} of {} ({:.0f}% lost), round trip {:.1f} ms, worst {:.1f} ms\n", listener.text(),
                   times.size(), spurt_packets_, 100.0 - 100.0 * static_cast<double>(times.size()) / spurt_packets_,
                   times[times.size() / 2], times.back());
    }
    return !round_trips_.empty();
}

}  // namespace iops::ue

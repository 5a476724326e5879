#pragma once

#include <netinet/in.h>

#include <cstring>

#include "common/address.hpp"
#include "common/handle.hpp"

namespace iops {

/// An Endpoint, as the socket calls want it.
class SocketAddress {
public:
    explicit SocketAddress(const Endpoint& endpoint) {
        if (endpoint.address.is_v4()) {
            const sockaddr_in v4{AF_INET, htons(endpoint.port), {endpoint.address.as<Ip4>().wire}, {}};
            std::memcpy(&storage_, &v4, sizeof v4);
        } else {
            sockaddr_in6 v6{AF_INET6, htons(endpoint.port), 0, {}, 0};
            std::memcpy(&v6.sin6_addr, endpoint.address.bytes().data(), sizeof v6.sin6_addr);
            std::memcpy(&storage_, &v6, sizeof v6);
        }
    }

    [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }
    [[nodiscard]] socklen_t size() const { return family() == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6); }
    [[nodiscard]] int family() const { return storage_.ss_family; }

private:
    sockaddr_storage storage_{};
};

/// The reverse. An IPv4 address that is mapped into IPv6 comes back as IPv4.
inline Endpoint endpoint_of(const sockaddr* address) {
    if (address->sa_family == AF_INET) {
        const auto* v4 = reinterpret_cast<const sockaddr_in*>(address);
        return {Ip4{v4->sin_addr.s_addr}, ntohs(v4->sin_port)};
    }
    const auto* v6 = reinterpret_cast<const sockaddr_in6*>(address);
    const std::span<const uint8_t> bytes(v6->sin6_addr.s6_addr);
    return {Ip::from_bytes(IN6_IS_ADDR_V4MAPPED(&v6->sin6_addr) ? bytes.last(4) : bytes).value_or(Ip{}),
            ntohs(v6->sin6_port)};
}

/// `option` is MCAST_JOIN_GROUP or MCAST_LEAVE_GROUP. False, with errno set, when the kernel refuses.
inline bool change_membership(int socket, int option, int interface, const Ip& group) {
    group_req request{static_cast<uint32_t>(interface), {}};
    const SocketAddress address({group, 0});
    std::memcpy(&request.gr_group, address.get(), address.size());
    return setsockopt(socket, group.is_v4() ? IPPROTO_IP : IPPROTO_IPV6, option, &request, sizeof request) == 0;
}

/// The address that this host would send from. Nothing, with errno set, when it has no route there.
inline std::optional<Ip> address_towards(const Endpoint& peer) {
    const SocketAddress target(peer);
    const Fd probe(socket(target.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0));
    sockaddr_storage own{};
    socklen_t size = sizeof own;
    if (connect(probe.get(), target.get(), target.size()) != 0 ||
        getsockname(probe.get(), reinterpret_cast<sockaddr*>(&own), &size) != 0) {
        return std::nullopt;
    }
    return endpoint_of(reinterpret_cast<sockaddr*>(&own)).address;
}

}  // namespace iops

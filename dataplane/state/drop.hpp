// Every reason to drop a packet. The counter, the trace and docs/packet-rules.md use these names.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace iops {

#define IOPS_DROPS(DROP)                                                                                     \
    DROP(malformed, "its IP header is cut short, inconsistent or fails its checksum")                        \
    DROP(not_session, "it is for no pool or group, and the port has no host_tap")                            \
    DROP(host_limited, "it is for the kernel, but over dataplane.host_rate")                                 \
    DROP(unknown_source, "no discovered user has its source address")                                        \
    DROP(unknown_destination, "no discovered user has its destination address")                              \
    DROP(unknown_group, "no group has its destination address")                                              \
    DROP(not_member, "its sender is not a member of the group")                                              \
    DROP(ttl_expired, "its TTL or hop limit has run out")                                                    \
    DROP(too_big, "it is over the port's MTU and may not be fragmented")                                     \
    DROP(no_receivers, "the group has no other member to copy to, and no bearer in use")                     \
    DROP(queue_full, "its class queue is full, and its sender has the most in it")                           \
    DROP(too_old, "it waited longer than max_age")                                                           \
    DROP(no_neighbour, "the next hop's MAC address is not known")                                            \
    DROP(no_address, "a tunnel needs an address of ours in the endpoint's family, and there is none")        \
    DROP(link_down, "the port that it should leave by is down")                                              \
    DROP(interface_refused, "the kernel did not take it into the bearer's interface")                        \
    DROP(ring_reserved, "the worker is behind, and the rest of its receive ring is kept for higher classes") \
    DROP(standby, "this box is the standby of a pair")

#define IOPS_DROP_NAME(name, meaning) name,
enum class Drop : uint8_t { IOPS_DROPS(IOPS_DROP_NAME) };
#undef IOPS_DROP_NAME

struct DropInfo {
    std::string_view name;
    std::string_view meaning;
};
#define IOPS_DROP_INFO(name, meaning) DropInfo{#name, meaning},
inline constexpr std::array drop_info{IOPS_DROPS(IOPS_DROP_INFO)};
#undef IOPS_DROP_INFO
#undef IOPS_DROPS

constexpr size_t index(Drop drop) {
    return static_cast<size_t>(drop);
}

}  // namespace iops

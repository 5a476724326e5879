// The configuration of bearers, and of the peers that grant them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"

namespace iops {

class Section;
struct Config;

inline constexpr size_t max_areas = 256;
/// A bearer's guaranteed bit rate travels in 32 bits.
inline constexpr uint64_t max_requested_rate = 4'000'000'000;

enum class BearerKind : uint8_t { lte, broadcast_5g, multicast_5g };
std::string_view name(BearerKind kind);
BearerKind parse_bearer_kind(std::string_view text);
/// An MBMS service area code has two bytes, and a 5G tracking area code three.
constexpr uint32_t highest_area(BearerKind kind) {
    return kind == BearerKind::lte ? 0xffff : 0xffffff;
}

/// For where an area is required and none was given.
inline std::vector<uint32_t> areas_or_first(const std::vector<uint32_t>& areas) {
    return areas.empty() ? std::vector<uint32_t>{1} : areas;
}

struct DiameterName {
    std::string identity;
    std::string realm;
};

struct DiameterPeer : DiameterName {
    Endpoint address;
};

/// What we ask of one broadcast network.
struct BroadcastPolicy {
    std::vector<uint32_t> areas;   ///< for a bearer that names none
    uint32_t dynamic_members = 0;  ///< a talking group of this size gets a bearer; 0: none does
    BearerKind dynamic_kind = BearerKind::lte;
};

/// A 5G network slice.
struct Slice {
    uint32_t type = 1;
    std::string differentiator;  ///< six hexadecimal digits, or empty
};

/// A peer of the 5G core, reached by HTTP/2.
struct SbiPeer {
    std::string url;            ///< empty: there is none
    std::optional<Ip> address;  ///< unless the URL has a name
    std::string dnn;
    std::optional<Slice> slice;
};

/// Where those peers call us back.
struct SbiConfig {
    std::optional<Ip> address;  ///< none: every address, and each peer is told the one that leads to it
    uint16_t port = 7778;
    std::vector<Ip> callers;
};

struct BearerConfig {
    Endpoint subchannel;  ///< the general purpose subchannel, where Map and Unmap go
    uint16_t media_port = 40000;
    uint16_t floor_port = 40003;
    uint32_t qci = 65;
    uint64_t bit_rate = 256'000;  ///< asked for a bearer that has no rate
    Nanos timeout = 3 * second;
    Nanos heartbeat = 5 * second;
    std::array<uint32_t, priority_count> arp{9, 3, 2};  ///< by Priority; 1 is the highest

    DiameterName diameter;
    std::optional<DiameterPeer> bmsc;
    BroadcastPolicy lte{.areas = {1}};
    SbiPeer mbsmf;
    BroadcastPolicy nr{.areas = {}, .dynamic_kind = BearerKind::broadcast_5g};
    std::optional<DiameterPeer> pcrf;
    SbiPeer pcf;
    std::string qos_reference;
    uint64_t user_bit_rate = 64'000;
    std::vector<uint16_t> user_ports;  ///< where the calls go that a user's QoS covers
    SbiConfig sbi;

    [[nodiscard]] bool asks_for_qos() const { return pcrf || !pcf.url.empty(); }
    [[nodiscard]] bool can_request(BearerKind kind) const {
        return kind == BearerKind::lte ? bmsc.has_value() : !mbsmf.url.empty();
    }
    [[nodiscard]] const BroadcastPolicy& policy(BearerKind kind) const { return kind == BearerKind::lte ? lte : nr; }
};

/// The table of the file that names the peer for that kind.
constexpr std::string_view table_for(BearerKind kind) {
    return kind == BearerKind::lte ? "mb2c" : "mbsmf";
}

/// Reads [bearers], [arp], [diameter], [mb2c], [mbsmf], [rx], [n5] and [sbi]. It needs the pools and [sip].
void read_bearer_config(Section& root, Config& config);

}  // namespace iops

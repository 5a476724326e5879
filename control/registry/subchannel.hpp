// Map and Unmap as RTCP APP packets (TS 24.380 8.4 and 8.6): "MCMC" for an LTE bearer, "MCSC" for a 5G session.
#pragma once

#include "control/registry/entities.hpp"

namespace iops {

// The media lines of an announcement's SDP, counted from 1.
inline constexpr unsigned audio_line = 1, floor_line = 2, general_purpose_line = 3;

struct SubchannelMessage {
    bool is_5g = false;
    uint32_t ssrc = 0;
    std::string group{};
    std::string tmgi{};  ///< may be empty, since the message travels on the bearer itself (TS 23.180 10.4.2.1)
    Ip address{};
    uint16_t media_port = 0;
    uint16_t floor_port = 0;
};

std::vector<uint8_t> encode_map(const SubchannelMessage& message);
std::vector<uint8_t> encode_unmap(const SubchannelMessage& message);

/// What a listener needs of either.
struct HeardMapping {
    bool is_map = false;
    std::string group;
    std::optional<Ip> address;
};
/// Nothing for any other packet.
std::optional<HeardMapping> decode_mapping(std::span<const uint8_t> packet);

/// Where the bearer's Map and Unmap are addressed.
inline Endpoint subchannel_of(const Bearer& bearer, const BearerConfig& config) {
    return {bearer.ssm ? bearer.ssm->group : config.subchannel.address, config.subchannel.port};
}

}  // namespace iops

#include "control/registry/subchannel.hpp"

#include "common/bytes.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

constexpr uint8_t rtcp_version = 0x80;
constexpr uint8_t rtcp_app = 204;
constexpr size_t app_header_bytes = 12;
enum Subtype : uint8_t { map_subtype, unmap_subtype };
enum Field : uint8_t { subchannel_field, tmgi_field, group_field };

void append_field(Bytes& packet, Field id, std::span<const uint8_t> value) {
    packet.insert(packet.end(), {id, static_cast<uint8_t>(value.size())});
    append(packet, value);
    packet.resize((packet.size() + 3) / 4 * 4);
}

Bytes subchannel_value(const SubchannelMessage& message) {
    Bytes value{audio_line << 4U | floor_line, static_cast<uint8_t>(message.address.is_v4() ? 0 : 0x10)};
    append(value, big_endian(message.floor_port, 4));
    if (message.is_5g) append(value, big_endian(message.ssrc, 4));  // that of floor control
    append(value, big_endian(message.media_port, 4));
    append(value, message.address.bytes());
    return value;
}

Bytes encode_app(const SubchannelMessage& message, Subtype subtype) {
    Bytes rest = big_endian(message.ssrc, 4);
    append(rest, bytes_of(message.is_5g ? "MCSC" : "MCMC"));
    append_field(rest, group_field, bytes_of(message.group));
    if (subtype == map_subtype || message.is_5g) {  // TS 23.289 7.3.2.7
        if (!message.tmgi.empty()) append_field(rest, tmgi_field, from_hex(message.tmgi));
        append_field(rest, subchannel_field, subchannel_value(message));
    }
    Bytes packet{static_cast<uint8_t>(rtcp_version | subtype), rtcp_app};
    append(packet, big_endian(rest.size() / 4, 2));
    append(packet, rest);
    return packet;
}

}  // namespace

std::vector<uint8_t> encode_map(const SubchannelMessage& message) {
    return encode_app(message, map_subtype);
}

std::vector<uint8_t> encode_unmap(const SubchannelMessage& message) {
    return encode_app(message, unmap_subtype);
}

std::optional<HeardMapping> decode_mapping(std::span<const uint8_t> packet) {
    if (packet.size() < app_header_bytes || (packet[0] & ~1U) != rtcp_version || packet[1] != rtcp_app)
        return std::nullopt;
    if (const std::string app = text_in(packet.subspan(8, 4)); app != "MCMC" && app != "MCSC") return std::nullopt;
    HeardMapping heard{packet[0] == rtcp_version, "", std::nullopt};
    for (size_t at = app_header_bytes; at + 2 <= packet.size(); at += (packet[at + 1] + 5U) / 4 * 4) {
        if (at + 2 + packet[at + 1] > packet.size()) return std::nullopt;
        const std::span<const uint8_t> value = packet.subspan(at + 2, packet[at + 1]);
        if (packet[at] == group_field) heard.group = text_in(value);
        if (packet[at] != subchannel_field || value.size() < 2) continue;
        const size_t address_bytes = value[1] >> 4U == 0 ? sizeof(Ip4) : sizeof(Ip6);
        if (value.size() > address_bytes) heard.address = Ip::from_bytes(value.last(address_bytes));
    }
    return heard.group.empty() ? std::nullopt : std::optional(heard);
}

}  // namespace iops

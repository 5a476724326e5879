#include "common/address.hpp"

#include <arpa/inet.h>

#include <algorithm>
#include <charconv>
#include <cstring>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

Ip6 prefix_mask(unsigned length) {
    const auto half = [](unsigned bits) { return bits == 0 ? 0 : __builtin_bswap64(~uint64_t{0} << (64 - bits)); };
    return {half(std::min(length, 64U)), half(length > 64 ? length - 64 : 0)};
}

}  // namespace

Ip Ip::parse(std::string_view text) {
    const std::string terminated(text);
    if (text.find('\0') == std::string_view::npos) {
        if (Ip4 v4; inet_pton(AF_INET, terminated.c_str(), &v4) == 1) return v4;
        if (Ip6 v6; inet_pton(AF_INET6, terminated.c_str(), &v6) == 1) return v6;
    }
    throw Error("{} is not an IP address; write it like 10.45.0.2 or fd00:45::2", quote(text));
}

std::optional<Ip> Ip::from_bytes(std::span<const uint8_t> bytes) {
    Ip6 bits;
    if (bytes.size() != sizeof(Ip4) && bytes.size() != sizeof(Ip6)) return std::nullopt;
    std::memcpy(static_cast<void*>(&bits), bytes.data(), bytes.size());
    return bytes.size() == sizeof(Ip4) ? Ip(Ip4{static_cast<uint32_t>(bits.high)}) : Ip(bits);
}

std::string Ip::text() const {
    std::array<char, INET6_ADDRSTRLEN> buffer{};
    return inet_ntop(is_v4() ? AF_INET : AF_INET6, &bits_, buffer.data(), buffer.size());
}

Prefix Prefix::parse(std::string_view text) {
    const size_t slash = text.find('/');
    if (slash == std::string_view::npos) {
        throw Error("{} has no prefix length; write it like 10.45.0.0/16", quote(text));
    }
    const Ip address = Ip::parse(text.substr(0, slash));
    const auto length = parse_number(text.substr(slash + 1), 0, address.bytes().size() * 8, "the prefix length");
    return {address, static_cast<unsigned>(length)};
}

bool Prefix::contains(const Ip& other) const {
    return other.family() == address.family() && graft(other) == other;
}

Ip Prefix::graft(const Ip& other) const {
    const Ip6 mask = prefix_mask(length);
    const auto ours = address.as<Ip6>();
    const auto theirs = other.as<Ip6>();
    const Ip6 joined{(ours.high & mask.high) | (theirs.high & ~mask.high),
                     (ours.low & mask.low) | (theirs.low & ~mask.low)};
    return address.is_v4() ? Ip(Ip4{static_cast<uint32_t>(joined.high)}) : Ip(joined);
}

std::string Prefix::text() const {
    return fmt::format("{}/{}", address.text(), length);
}

bool any_contains(std::span<const Prefix> prefixes, const Ip& address) {
    return std::any_of(prefixes.begin(), prefixes.end(), [&](const Prefix& each) { return each.contains(address); });
}

std::string text_of(std::span<const Prefix> prefixes) {
    std::vector<std::string> texts(prefixes.size());
    std::ranges::transform(prefixes, texts.begin(), &Prefix::text);
    return join(texts, ", ");
}

bool any_overlaps(std::span<const Prefix> prefixes, const Prefix& other) {
    return std::any_of(prefixes.begin(), prefixes.end(), [&](const Prefix& each) { return each.overlaps(other); });
}

Endpoint Endpoint::parse(std::string_view text) {
    const size_t colon = text.rfind(':');
    std::string_view host = text.substr(0, colon);
    const bool bracketed = host.starts_with('[') && host.ends_with(']');
    if (colon == std::string_view::npos || (!bracketed && host.find(':') != std::string_view::npos)) {
        throw Error("{} is not an endpoint; write it like 10.201.0.9:5000 or [fd00:201::9]:5000", quote(text));
    }
    if (bracketed) host = host.substr(1, host.size() - 2);
    return {Ip::parse(host), static_cast<uint16_t>(parse_number(text.substr(colon + 1), 1, UINT16_MAX, "the port"))};
}

std::string Endpoint::text() const {
    return address.is_v4() ? fmt::format("{}:{}", address.text(), port) : fmt::format("[{}]:{}", address.text(), port);
}

Mac Mac::parse(std::string_view text) {
    Mac mac;
    bool good = text.size() == 17;
    for (size_t i = 0; good && i < mac.bytes.size(); i++) {
        const char* digits = text.data() + 3 * i;
        good = std::from_chars(digits, digits + 2, mac.bytes[i], 16).ptr == digits + 2 &&
               (i == 5 || digits[2] == ':' || digits[2] == '-');
    }
    if (!good) throw Error("{} is not a MAC address; write it like 02:00:00:00:00:01", quote(text));
    return mac;
}

Mac Mac::of_multicast(const Ip& group) {
    const auto ip = group.bytes();
    if (group.is_v4()) return {{0x01, 0x00, 0x5e, static_cast<uint8_t>(ip[1] & 0x7fU), ip[2], ip[3]}};
    return {{0x33, 0x33, ip[12], ip[13], ip[14], ip[15]}};
}

std::string Mac::text() const {
    return fmt::format("{:02x}:{:02x}:{:02x}:{:02x}:{:02x}:{:02x}", bytes[0], bytes[1], bytes[2], bytes[3], bytes[4],
                       bytes[5]);
}

std::string_view name(Priority priority) {
    return std::array<std::string_view, priority_count>{"normal", "imminent-peril", "emergency"}[index(priority)];
}

std::string_view key(Priority priority) {
    return priority == Priority::imminent_peril ? "imminent_peril" : name(priority);
}

Priority parse_priority(std::string_view text) {
    for (const Priority priority : by_urgency) {
        if (text == name(priority) || text == key(priority)) return priority;
    }
    throw Error("{} is not a priority; choose emergency, imminent-peril or normal", quote(text));
}

}  // namespace iops

// Address and class types that both daemons and the shared table use. Standard library only.
#pragma once

#include <array>
#include <bit>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace iops {

static_assert(std::endian::native == std::endian::little, "header arithmetic assumes a little-endian CPU");

/// An IPv4 address, held as it is on the wire.
struct Ip4 {
    uint32_t wire = 0;

    [[nodiscard]] uint32_t number() const { return __builtin_bswap32(wire); }
    [[nodiscard]] bool is_multicast() const { return (wire & 0xf0U) == 0xe0U; }
    bool operator==(const Ip4&) const = default;
    bool operator<(const Ip4& other) const { return number() < other.number(); }
};

/// An IPv6 address, held as the two halves that are on the wire.
struct Ip6 {
    uint64_t high = 0;
    uint64_t low = 0;

    [[nodiscard]] __uint128_t number() const {
        return __uint128_t{__builtin_bswap64(high)} << 64U | __builtin_bswap64(low);
    }
    [[nodiscard]] bool is_multicast() const { return (high & 0xffU) == 0xffU; }
    bool operator==(const Ip6&) const = default;
    bool operator<(const Ip6& other) const { return number() < other.number(); }
};

enum class Family : uint8_t { v4, v6 };
inline constexpr std::array families{Family::v4, Family::v6};
constexpr size_t index(Family family) {
    return static_cast<size_t>(family);
}
constexpr std::string_view name(Family family) {
    return family == Family::v4 ? "IPv4" : "IPv6";
}
template <class Address>
inline constexpr Family family_of = sizeof(Address) == sizeof(Ip4) ? Family::v4 : Family::v6;

/// An address of either family. IPv4 sorts first.
class Ip {
public:
    Ip() = default;
    Ip(Ip4 address) : bits_{address.wire, 0} {}               // NOLINT(google-explicit-constructor)
    Ip(Ip6 address) : bits_(address), family_(Family::v6) {}  // NOLINT(google-explicit-constructor)

    /// Throws Error, naming the text.
    static Ip parse(std::string_view text);
    static std::optional<Ip> from_bytes(std::span<const uint8_t> bytes);

    [[nodiscard]] Family family() const { return family_; }
    [[nodiscard]] bool is_v4() const { return family_ == Family::v4; }
    template <class Address>
    [[nodiscard]] Address as() const {
        if constexpr (family_of<Address> == Family::v4) {
            return Ip4{static_cast<uint32_t>(bits_.high)};
        } else {
            return bits_;
        }
    }
    /// Calls `use` with the Ip4 or the Ip6.
    template <class Use>
    decltype(auto) visit(Use&& use) const {
        return is_v4() ? use(as<Ip4>()) : use(as<Ip6>());
    }
    [[nodiscard]] std::span<const uint8_t> bytes() const {
        return {reinterpret_cast<const uint8_t*>(&bits_), is_v4() ? sizeof(Ip4) : sizeof(Ip6)};
    }
    [[nodiscard]] bool is_multicast() const { return is_v4() ? as<Ip4>().is_multicast() : bits_.is_multicast(); }
    /// Multicast that may leave its link: not 224.0.0.0/24 (RFC 5771), nor IPv6 scopes 0 to 2 (RFC 4291 2.7).
    [[nodiscard]] bool is_group() const {
        return is_multicast() && (is_v4() ? (bits_.high & 0xffffffU) != 0xe0U : ((bits_.high >> 8U) & 0xfU) > 2);
    }
    [[nodiscard]] bool is_loopback() const { return is_v4() ? bytes()[0] == 127 : bits_ == Ip6{0, 1ULL << 56U}; }
    [[nodiscard]] bool is_unspecified() const { return bits_ == Ip6{}; }
    [[nodiscard]] std::string text() const;

    bool operator==(const Ip&) const = default;
    bool operator<(const Ip& other) const {
        return family_ != other.family_ ? family_ < other.family_ : bits_ < other.bits_;
    }

private:
    Ip6 bits_;
    Family family_ = Family::v4;
};

struct IpHash {
    size_t operator()(const Ip& address) const noexcept {
        const auto bits = address.as<Ip6>();
        return std::rotl(__builtin_bswap64(bits.high), 32) + __builtin_bswap64(bits.low);
    }
};

/// How much of an IPv6 address is one handset's. A core gives each a /64 to pick addresses in (TS 23.401 5.3.1.2.2).
enum class Ipv6Owner : uint8_t { address = 128, prefix = 64 };

/// The part of an address that names its handset. It sorts first among all that handset's addresses.
inline Ip4 handset_key(Ip4 address, Ipv6Owner /*owner*/) {
    return address;
}
inline Ip6 handset_key(Ip6 address, Ipv6Owner owner) {
    return {address.high, owner == Ipv6Owner::prefix ? 0 : address.low};
}
inline Ip handset_key(const Ip& address, Ipv6Owner owner) {
    return address.is_v4() ? address : handset_key(address.as<Ip6>(), owner);
}

/// An address with a prefix length: a pool, or one of our own addresses with its subnet.
struct Prefix {
    Ip address;
    unsigned length = 0;

    static Prefix parse(std::string_view text);
    [[nodiscard]] bool contains(const Ip& other) const;
    [[nodiscard]] bool overlaps(const Prefix& other) const {
        return contains(other.address) || other.contains(address);
    }
    /// This prefix followed by the host bits of `other`.
    [[nodiscard]] Ip graft(const Ip& other) const;
    [[nodiscard]] std::string text() const;
    /// With no host bits.
    [[nodiscard]] Prefix subnet() const { return {graft(Ip6{}), length}; }
    /// An address in it that is neither its first nor, as a rule, its router's. For asking the kernel about routes.
    [[nodiscard]] Ip sample() const {
        return address.is_v4() ? graft(Ip4{0xfeffffffU}) : graft(Ip6{~0ULL, ~0ULL >> 1U});
    }
    /// The prefix that holds only this address.
    static Prefix of(const Ip& address) { return {address, static_cast<unsigned>(address.bytes().size() * 8)}; }
    bool operator==(const Prefix&) const = default;
    bool operator<(const Prefix& other) const {
        return address != other.address ? address < other.address : length < other.length;
    }
};

bool any_contains(std::span<const Prefix> prefixes, const Ip& address);
std::string text_of(std::span<const Prefix> prefixes);
bool any_overlaps(std::span<const Prefix> prefixes, const Prefix& other);

struct Endpoint {
    Ip address;
    uint16_t port = 0;

    /// "192.0.2.1:5000" or "[2001:db8::1]:5000".
    static Endpoint parse(std::string_view text);
    [[nodiscard]] std::string text() const;
    bool operator==(const Endpoint&) const = default;
};

struct Mac {
    std::array<uint8_t, 6> bytes{};

    static Mac parse(std::string_view text);
    /// RFC 1112 6.4 and RFC 2464 7.
    static Mac of_multicast(const Ip& group);
    [[nodiscard]] std::string text() const;
    bool operator==(const Mac&) const = default;
};

/// The classes of service. A greater one is served first.
enum class Priority : uint8_t { normal, imminent_peril, emergency };
inline constexpr size_t priority_count = 3;
inline constexpr std::array by_urgency{Priority::emergency, Priority::imminent_peril, Priority::normal};
constexpr size_t index(Priority priority) {
    return static_cast<size_t>(priority);
}
/// "imminent-peril", as commands spell it.
std::string_view name(Priority priority);
/// "imminent_peril", as keys of settings and statistics spell it.
std::string_view key(Priority priority);
Priority parse_priority(std::string_view text);

}  // namespace iops

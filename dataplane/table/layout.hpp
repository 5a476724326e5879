// The shared table's format, and the protocol by which one writer and many readers use it.
//
//     Header | normal maps | user indexes, IPv4 and IPv6 | group indexes, IPv4 and IPv6 | heap of records
//
// Nothing in it is a pointer. Every change becomes visible through one aligned store, so a writer that dies
// between any two stores leaves a table that readers can use and the next writer can take over.
//
// The memory orders, all of them:
//  - Publishing. The writer fills a slot's key, a record or a whole index level, then stores the value, offset or
//    level that leads to it with release. A reader loads that word with acquire and only then trusts what it leads
//    to. So a key counts only if it was read after its slot's value (match.hpp has the vector forms).
//  - Reuse. A reader announces the epoch in its ReaderSlot while it reads, and 0 while it does not. The writer
//    unlinks a thing, raises the epoch, and reuses the thing once no live reader announces an older epoch. The
//    reader's stores are release and the writer's loads acquire, so its reads precede the reuse.
//  - Coming online. A reader that announced 0 and the writer each store one word and then load the other's. Both
//    use a read-modify-write on the ReaderSlot, so that either the writer sees the reader, or the reader sees
//    everything that the writer had unlinked.
//  - Raising a class. The writer makes `raises` odd before the release stores that raise one. A reader that acquired
//    such a value and then loads `raises` therefore finds it odd, or changed.
//  - The normal map. See normal_map.hpp.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <span>
#include <type_traits>

#include "common/address.hpp"

namespace iops::table {

inline constexpr uint64_t magic = 0x4c42'5453'504f'49ULL;  // "IOPSTBL"
/// Any change to this file that an older reader would misread takes a new format version. In version 1 the user index
/// holds whole IPv6 addresses. In version 2 it holds their /64s, and a normal map for those follows IPv4's.
constexpr uint32_t format_version(Ipv6Owner owner) {
    return owner == Ipv6Owner::prefix ? 2 : 1;
}

inline constexpr size_t line_bytes = 64;
inline constexpr size_t header_bytes = 65536;  ///< a whole number of pages on every CPU
inline constexpr unsigned max_readers = 128;
inline constexpr unsigned max_group_bearers = 8;

/// Names a user address or a group for as long as it stays in the table. Counters and queues are kept by it.
class Tag {
public:
    static constexpr unsigned number_bits = 22;

    Tag() = default;
    explicit Tag(uint32_t bits) : bits_(bits) {}
    Tag(uint32_t number, uint8_t generation) : bits_(number | (generation & 0x7fU) << number_bits) {}

    /// Small and dense, and given to another entry once this one has gone.
    [[nodiscard]] uint32_t number() const { return bits_ & ((1U << number_bits) - 1); }
    /// Tells the successive holders of a number apart.
    [[nodiscard]] uint8_t generation() const { return static_cast<uint8_t>(bits_ >> number_bits); }
    [[nodiscard]] uint32_t bits() const { return bits_; }
    bool operator==(const Tag&) const = default;

private:
    uint32_t bits_ = 0;
};

/// What the user index holds for an address: its tag, below one bit for its class. Zero means that it is not there.
/// Normal has the sign bit, which is the one that vector instructions gather.
struct UserValue {
    static constexpr uint32_t normal_bit = 1U << 31U;
    uint32_t bits = 0;

    static UserValue of(Tag tag, Priority priority) { return {normal_bit >> index(priority) | tag.bits()}; }
    explicit operator bool() const { return bits != 0; }
    [[nodiscard]] Priority priority() const { return static_cast<Priority>(std::countl_zero(bits)); }
    [[nodiscard]] Tag tag() const { return Tag(bits & ~0U >> priority_count); }
};

/// One cache line of an index. A slot is in use while its value is not zero, and never moves.
template <class Address>
struct Bucket;

template <>
struct alignas(line_bytes) Bucket<Ip4> {
    static constexpr unsigned slots = 8;
    static constexpr unsigned fill_eighths = 5;  ///< how full a level gets before the next one takes over
    std::array<std::atomic<uint32_t>, slots> keys;
    std::array<std::atomic<uint32_t>, slots> values;

    [[nodiscard]] Ip4 key(unsigned slot) const { return {keys[slot].load(std::memory_order_relaxed)}; }
    void set_key(unsigned slot, Ip4 key) { keys[slot].store(key.wire, std::memory_order_relaxed); }
};

template <>
struct alignas(line_bytes) Bucket<Ip6> {
    static constexpr unsigned slots = 3;
    static constexpr unsigned fill_eighths = 4;
    std::array<std::atomic<uint64_t>, slots> highs;
    std::array<std::atomic<uint64_t>, slots> lows;
    std::array<std::atomic<uint32_t>, slots + 1> values;  ///< the last stays zero

    [[nodiscard]] Ip6 key(unsigned slot) const {
        return {highs[slot].load(std::memory_order_relaxed), lows[slot].load(std::memory_order_relaxed)};
    }
    void set_key(unsigned slot, Ip6 key) {
        highs[slot].store(key.high, std::memory_order_relaxed);
        lows[slot].store(key.low, std::memory_order_relaxed);
    }
};
static_assert(sizeof(Bucket<Ip4>) == line_bytes && sizeof(Bucket<Ip6>) == line_bytes);

// Multiplying by the golden ratio spreads the consecutive addresses of a pool more evenly than chance would.
inline constexpr uint32_t golden32 = 0x9e3779b1U;
inline uint32_t hash(Ip4 key) {
    return key.number() * golden32;
}
inline uint32_t hash(Ip6 key) {
    return static_cast<uint32_t>(
        (__builtin_bswap64(key.high) * 0x6a09e667f3bcc909ULL + __builtin_bswap64(key.low) * 0x9e3779b97f4a7c15ULL) >>
        32U);
}

/// One size of an index: its buckets, then one byte for each that counts the keys which found it full and went on.
struct Level {
    uint64_t offset;
    uint64_t buckets;
};

/// An index grows through a ladder of levels, so that a few users fit the cache however many are allowed.
/// No level is used twice, so a reader that is still on an old one is safe.
struct IndexHeader {
    static constexpr unsigned max_levels = 16;
    std::atomic<uint32_t> current;
    uint32_t level_count;
    std::array<Level, max_levels> levels;
};

/// Names a bearer in the runtime configuration. Never given to another bearer.
enum class BearerId : uint32_t {};

/// The Map and Unmap that control has prepared for one group on one bearer, as UDP payloads.
struct Notice {
    static constexpr size_t longest = 320;
    uint32_t digest;  ///< of the Map; never 0
    uint32_t at;      ///< from this Notice to the Map. The Unmap follows that.
    uint16_t map_bytes;
    uint16_t unmap_bytes;

    [[nodiscard]] std::span<const uint8_t> map() const {
        return {reinterpret_cast<const uint8_t*>(this) + at, map_bytes};
    }
    [[nodiscard]] std::span<const uint8_t> unmap() const { return {map().data() + map_bytes, unmap_bytes}; }
};

/// A group at one address. It never changes once published. Two sorted arrays of addresses follow it, and then a
/// Notice for each bearer.
struct alignas(line_bytes) Group {
    uint32_t bytes;  ///< of the whole record; the first field of every record in the heap
    Tag tag;
    uint32_t unicast_count;  ///< members that get a unicast copy
    uint32_t other_count;    ///< members that get none
    Priority priority;
    uint8_t bearer_count;
    uint16_t tunnel_port;  ///< not 0: unicast copies travel whole, inside UDP to this port
    std::array<BearerId, max_group_bearers> bearer_ids;
    uint32_t notices_at;  ///< from the record's start; 0: it has none

    template <class Address>
    [[nodiscard]] std::span<const Address> unicast() const {
        return {reinterpret_cast<const Address*>(this + 1), unicast_count};
    }
    template <class Address>
    [[nodiscard]] std::span<const Address> others() const {
        return {reinterpret_cast<const Address*>(this + 1) + unicast_count, other_count};
    }
    [[nodiscard]] std::span<const BearerId> bearers() const { return {bearer_ids.data(), bearer_count}; }
    /// Null unless the bearer is in use for the group.
    [[nodiscard]] const Notice* notice(BearerId bearer) const {
        const auto* notices = reinterpret_cast<const Notice*>(reinterpret_cast<const uint8_t*>(this) + notices_at);
        for (unsigned i = 0; i < bearer_count && notices_at != 0; i++) {
            if (bearer_ids[i] == bearer) return notices + i;
        }
        return nullptr;
    }
};
static_assert(sizeof(Group) == line_bytes && std::is_trivially_copyable_v<Group>);

/// Text from the control process for the data plane's main thread: the bearers and the tuning. The text follows.
struct ConfigRecord {
    uint32_t bytes;
    uint32_t length;
};

/// The sizes that a table was made for.
struct Capacity {
    uint32_t users = 0;  ///< addresses of each family
    uint32_t groups = 0;
    uint64_t heap_bytes = 0;
    bool operator==(const Capacity&) const = default;
};

struct alignas(line_bytes) ReaderSlot {
    std::atomic<uint64_t> epoch;
};

struct Header {
    uint64_t magic;
    uint32_t version;
    std::array<char, 36> boot_id;  ///< a table that outlived its boot was never synced, so it is not trusted
    uint64_t bytes;
    Capacity capacity;
    uint64_t heap_offset;
    uint32_t normal_map_pages;
    std::array<IndexHeader, 2> users;  ///< by Family
    std::array<IndexHeader, 2> groups;

    alignas(line_bytes) std::atomic<uint64_t> epoch;
    std::atomic<uint32_t> runtime_config;  ///< in lines from the table's start, as group values are; 0: none
    /// Goes up before and after an update that raises a class, so it is odd meanwhile.
    std::atomic<uint32_t> raises;
    /// The reader in slot N holds a lock on byte N of the file, which the kernel frees when it dies.
    std::array<ReaderSlot, max_readers> readers;

    [[nodiscard]] Ipv6Owner ipv6_owner() const {
        return version == format_version(Ipv6Owner::prefix) ? Ipv6Owner::prefix : Ipv6Owner::address;
    }
};
static_assert(sizeof(Header) <= header_bytes && std::atomic<uint64_t>::is_always_lock_free);

}  // namespace iops::table

// One bit for each IPv4 address, or each IPv6 /64: set only while it is a discovered user in the normal class.
//
// Pools are dense, so a million users fit in 128 kB here and stay in the cache, where their buckets would not.
// The user index remains the authority: a clear bit only sends the reader there. The writer therefore clears a bit
// before it changes the entry, and sets it after. A reader that saw a bit set must not then find the older entry, or a
// flow's next packet could overtake in the class that its user has just left. So a bit is loaded with acquire.
//
// A map is a directory, and then a page of 65,536 bits for each /16 or /48 in use. Page 0 stays empty.
#pragma once

#include "dataplane/table/layout.hpp"

namespace iops::table {

#if defined(__x86_64__)
/// Every load acquires here, and asking for it would only tie the compiler's hands in the packet loop.
inline constexpr auto bit_order = std::memory_order_relaxed;
#else
inline constexpr auto bit_order = std::memory_order_acquire;
#endif

/// Finds an address's page, and its bit there.
template <class Address>
struct PageDirectory;

/// By the first two bytes of the address.
template <>
struct PageDirectory<Ip4> {
    std::array<std::atomic<uint16_t>, 65536> entries;

    static uint32_t bit(Ip4 address) { return address.number() & 0xffffU; }
    [[nodiscard]] uint64_t page(const Ip4& address) const {
        return entries[address.wire & 0xffffU].load(std::memory_order_relaxed);
    }
    bool assign(Ip4 address, uint16_t page) {
        entries[address.wire & 0xffffU] = page;
        return true;
    }
};

/// By a hash of the /48. An entry holds the /48 above its page, and a second one with the same hash gets no page.
template <>
struct PageDirectory<Ip6> {
    static constexpr unsigned hash_bits = 12;
    std::array<std::atomic<uint64_t>, 1U << hash_bits> entries;

    static uint32_t bit(const Ip6& address) { return __builtin_bswap64(address.high) & 0xffffU; }
    [[nodiscard]] uint64_t page(const Ip6& address) const {
        const uint64_t rest = entries[slot(address)].load(std::memory_order_relaxed) ^ network(address);
        return rest <= UINT16_MAX ? rest : 0;
    }
    bool assign(const Ip6& address, uint16_t page) {
        if (entries[slot(address)] != 0) return false;
        entries[slot(address)] = network(address) | page;
        return true;
    }

private:
    static uint64_t network(const Ip6& address) { return __builtin_bswap64(address.high) & ~uint64_t{UINT16_MAX}; }
    static size_t slot(const Ip6& address) { return network(address) * 0x9e3779b97f4bULL >> (64 - hash_bits); }
};

template <class Address>
class NormalMap {
public:
    using Directory = PageDirectory<Address>;
    static constexpr size_t page_words = 65536 / 32;
    static uint64_t bytes_for(uint32_t pages) { return sizeof(Directory) + pages * page_words * sizeof(uint32_t); }

    /// For IPv6, only in a table that holds /64s.
    explicit NormalMap(Header& header) {
        uint8_t* start = reinterpret_cast<uint8_t*>(&header) + header_bytes;
        if (family_of<Address> == Family::v6) start += NormalMap<Ip4>::bytes_for(header.normal_map_pages);
        directory_ = reinterpret_cast<Directory*>(start);
    }

    [[nodiscard]] bool has(const Address& address) const {
        return (word(address).load(bit_order) & mask(address)) != 0;
    }
    /// For a reader that works out `place`, the address's bit divided by 32, for several at once.
    [[nodiscard]] std::atomic<uint32_t>& word_at(const Address& address, size_t place) const {
        return reinterpret_cast<std::atomic<uint32_t>*>(directory_ + 1)[directory_->page(address) * page_words + place];
    }

protected:
    [[nodiscard]] std::atomic<uint32_t>& word(const Address& address) const {
        return word_at(address, Directory::bit(address) / 32);
    }
    static uint32_t mask(const Address& address) { return 1U << Directory::bit(address) % 32; }

    Directory* directory_;
};

template <class Address>
class NormalMapWriter : public NormalMap<Address> {
public:
    explicit NormalMapWriter(Header& header) : NormalMap<Address>(header), pages_(header.normal_map_pages) {
        for (const auto& entry : this->directory_->entries) used_ = std::max<uint32_t>(used_, (entry & 0xffffU) + 1);
    }

    /// False if the directory names a page that there is not.
    [[nodiscard]] bool is_sound() const { return used_ <= pages_; }

    /// Pages are never taken back. Addresses that get none are simply looked up in the index.
    void set(const Address& address) {
        if (this->directory_->page(address) == 0) {
            if (used_ == pages_ || !this->directory_->assign(address, static_cast<uint16_t>(used_))) return;
            used_++;
        }
        this->word(address).store(this->word(address) | this->mask(address), std::memory_order_release);
    }
    void clear(const Address& address) {
        if (this->has(address))
            this->word(address).store(this->word(address) & ~this->mask(address), std::memory_order_release);
    }

private:
    uint32_t pages_;
    uint32_t used_ = 1;
};

}  // namespace iops::table

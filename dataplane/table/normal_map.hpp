// One bit for each IPv4 address: set only while it is a discovered user in the normal class.
//
// Pools are dense, so a million users fit in 128 kB here and stay in the cache, where their buckets would not.
// The user index remains the authority: a clear bit only sends the reader there. The writer therefore clears a bit
// before it changes the entry, and sets it after. Nothing else is reached through a bit, so readers need no order.
#pragma once

#include "dataplane/table/layout.hpp"

namespace iops::table {

class NormalMap {
public:
    /// A directory by the first two bytes of the address, then a page of bits for each /16 in use. Page 0 stays empty.
    static constexpr size_t directory_bytes = 65536 * sizeof(uint16_t);
    static constexpr size_t page_words = 65536 / 32;
    static uint64_t bytes_for(uint32_t pages) { return directory_bytes + pages * page_words * sizeof(uint32_t); }

    explicit NormalMap(uint8_t* start)
        : directory_(reinterpret_cast<std::atomic<uint16_t>*>(start)),
          words_(reinterpret_cast<std::atomic<uint32_t>*>(start + directory_bytes)) {}

    [[nodiscard]] bool has(Ip4 address) const {
        return (word(address).load(std::memory_order_relaxed) >> bit(address) & 1U) != 0;
    }
    /// For a reader that works out `place`, the low half of the address divided by 32, for several at once.
    [[nodiscard]] std::atomic<uint32_t>& word_at(const Ip4& address, size_t place) const {
        return words_[page(address).load(std::memory_order_relaxed) * page_words + place];
    }

protected:
    [[nodiscard]] std::atomic<uint16_t>& page(const Ip4& address) const { return directory_[address.wire & 0xffffU]; }
    [[nodiscard]] std::atomic<uint32_t>& word(Ip4 address) const {
        return word_at(address, (address.number() & 0xffffU) / 32);
    }
    static unsigned bit(Ip4 address) { return address.number() % 32; }

private:
    std::atomic<uint16_t>* directory_;
    std::atomic<uint32_t>* words_;
};

class NormalMapWriter : public NormalMap {
public:
    NormalMapWriter(uint8_t* start, uint32_t pages) : NormalMap(start), pages_(pages) {
        for (uint32_t prefix = 0; prefix <= UINT16_MAX; prefix++)
            used_ = std::max<uint32_t>(used_, page({prefix}) + 1U);
    }

    /// False if the directory names a page that there is not.
    [[nodiscard]] bool is_sound() const { return used_ <= pages_; }

    /// Pages are never taken back. When they run out, further /16s are simply looked up in the index.
    void set(Ip4 address) {
        if (page(address) == 0 && used_ == pages_) return;
        if (page(address) == 0) page(address) = static_cast<uint16_t>(used_++);
        word(address).store(word(address) | 1U << bit(address), std::memory_order_release);
    }
    void clear(Ip4 address) {
        if (has(address)) word(address).store(word(address) & ~(1U << bit(address)), std::memory_order_release);
    }

private:
    uint32_t pages_;
    uint32_t used_ = 1;
};

}  // namespace iops::table

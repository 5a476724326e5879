// Looking an address up in one level of an index.
#pragma once

#include <algorithm>

#include "dataplane/table/layout.hpp"
#include "dataplane/table/match.hpp"

namespace iops::table {

template <class Address>
class Index {
public:
    using Bucket = table::Bucket<Address>;

    /// An index with nothing in it.
    Index() = default;
    Index(const uint8_t* table, const Level& level)
        : buckets_(reinterpret_cast<const Bucket*>(table + level.offset)),
          count_(static_cast<uint32_t>(level.buckets)) {}

    /// The number of the bucket where the key belongs.
    [[nodiscard]] uint32_t home(Address key) const {
        return static_cast<uint32_t>(uint64_t{hash(key)} * count_ >> 32U);
    }
    [[nodiscard]] const Bucket& bucket(uint32_t number) const { return buckets_[number]; }

    /// The first half of a bulk lookup: finds each key's home, and starts fetching it.
    void prepare(std::span<const Address> keys, uint32_t* __restrict homes) const {
        const Index self = *this;
        for (size_t i = 0; i < keys.size(); i++) homes[i] = self.home(keys[i]);
        for (size_t i = 0; i < keys.size(); i++) __builtin_prefetch(&self.bucket(homes[i]));
    }
    /// The second half: the key's value, or 0.
    template <class Match>
    [[nodiscard]] uint32_t find(uint32_t home, const Address& key) const {
        const Bucket& first = bucket(home);
        const unsigned slot = Match::slot(first, key);
        const uint32_t value = first.values[slot].load(std::memory_order_acquire);
        if (value != 0 && first.key(slot) == key) [[likely]] {
            return value;
        }
        return search(*this, home, key);
    }
    [[nodiscard]] uint32_t find(Address key) const { return search(*this, home(key), key); }

    [[nodiscard]] bool is_empty() const {
        const auto is_used = [](const auto& value) { return value.load(std::memory_order_relaxed) != 0; };
        return std::none_of(buckets_, buckets_ + count_,
                            [&](const Bucket& each) { return std::ranges::any_of(each.values, is_used); });
    }
    /// Calls `visit(key, value)` for every entry.
    template <class Visit>
    void for_each(Visit visit) const {
        for (const Bucket& bucket : std::span(buckets_, count_)) {
            for (unsigned slot = 0; slot < Bucket::slots; slot++) {
                const uint32_t value = bucket.values[slot].load(std::memory_order_acquire);
                if (value != 0) visit(bucket.key(slot), value);
            }
        }
    }

private:
    [[gnu::noinline]] static uint32_t search(Index self, uint32_t number, Address key) {
        const auto* overflows = reinterpret_cast<const std::atomic<uint8_t>*>(self.buckets_ + self.count_);
        for (uint32_t visited = 0; visited < self.count_; visited++) {
            for (unsigned slot = 0; slot < Bucket::slots; slot++) {
                const uint32_t value = self.bucket(number).values[slot].load(std::memory_order_acquire);
                if (value != 0 && self.bucket(number).key(slot) == key) return value;
            }
            if (overflows[number].load(std::memory_order_relaxed) == 0) break;
            if (++number == self.count_) number = 0;
        }
        return 0;
    }

    /// One empty bucket, and the zero of its overflow count.
    static inline const std::array<Bucket, 2> nothing{};

    const Bucket* buckets_ = nothing.data();
    uint32_t count_ = 1;
};

}  // namespace iops::table

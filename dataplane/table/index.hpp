// Looking an address up in one level of an index.
#pragma once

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
        : buckets_(reinterpret_cast<const Bucket*>(table + level.offset)), count_(level.buckets) {}

    [[nodiscard]] const Bucket* home(Address key) const { return buckets_ + ((hash(key) * count_) >> 32U); }

    /// The key's value, or 0. Take `home` and prefetch it for a whole batch first.
    template <class Match>
    [[nodiscard]] uint32_t find(const Bucket* home, Address key) const {
        const unsigned slot = Match::slot(*home, key);
        const uint32_t value = home->values[slot].load(std::memory_order_acquire);
        if (value != 0 && home->key(slot) == key) [[likely]] {
            return value;
        }
        return search(home, key);
    }
    [[nodiscard]] uint32_t find(Address key) const { return search(home(key), key); }

    /// Looks up many keys with their cache misses overlapped.
    template <class Match>
    void find_many(std::span<const Address> keys, uint32_t* values) const {
        for (const Address key : keys) __builtin_prefetch(home(key));
        for (const Address key : keys) *values++ = find<Match>(home(key), key);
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
    [[gnu::noinline]] uint32_t search(const Bucket* bucket, Address key) const {
        const auto* overflows = reinterpret_cast<const std::atomic<uint8_t>*>(buckets_ + count_);
        for (uint64_t visited = 0; visited < count_; visited++) {
            for (unsigned slot = 0; slot < Bucket::slots; slot++) {
                const uint32_t value = bucket->values[slot].load(std::memory_order_acquire);
                if (value != 0 && bucket->key(slot) == key) return value;
            }
            if (overflows[bucket - buckets_].load(std::memory_order_relaxed) == 0) break;
            if (++bucket == buckets_ + count_) bucket = buckets_;
        }
        return 0;
    }

    /// One empty bucket, and the zero of its overflow count.
    static inline const std::array<Bucket, 2> nothing{};

    const Bucket* buckets_ = nothing.data();
    uint64_t count_ = 1;
};

}  // namespace iops::table

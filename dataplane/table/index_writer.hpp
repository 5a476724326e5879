// The writer's side of one index.
#pragma once

#include <algorithm>
#include <cstring>
#include <deque>
#include <functional>
#include <vector>

#include "dataplane/table/index.hpp"

namespace iops::table {

/// Called between the stores of an update. Tests stop the writer there.
using StepHook = std::function<void()>;

template <class Address>
class IndexWriter {
public:
    using Bucket = table::Bucket<Address>;

    IndexWriter(uint8_t* table, IndexHeader& header, const StepHook& step)
        : table_(table), header_(header), step_(step) {
        use_level(header.current.load(std::memory_order_relaxed));
        // A writer that died may have left an overflow count too high.
        std::vector<uint32_t> exact(level_.buckets);
        for_each([&](Address key, uint32_t) {
            size_++;
            const uint64_t bucket = locate(key).first;
            for (uint64_t passed = home(key); passed != bucket; passed = next(passed)) exact[passed]++;
        });
        for (uint64_t bucket = 0; bucket < level_.buckets; bucket++) {
            overflows()[bucket].store(static_cast<uint8_t>(std::min(exact[bucket], saturated)),
                                      std::memory_order_relaxed);
        }
    }

    [[nodiscard]] size_t size() const { return size_; }
    [[nodiscard]] uint32_t find(Address key) const { return Index<Address>(table_, level_).find(key); }
    template <class Visit>
    void for_each(Visit visit) const {
        Index<Address>(table_, level_).for_each(visit);
    }

    /// Makes sure that `added` new keys find slots. False: erased slots are still waiting for a reader.
    bool reserve(size_t added) {
        unsigned wanted = header_.current.load(std::memory_order_relaxed);
        while (wanted + 1 < header_.level_count &&
               (size_ + added) * 8 > header_.levels[wanted].buckets * Bucket::slots * Bucket::fill_eighths) {
            wanted++;
        }
        if (wanted != header_.current.load(std::memory_order_relaxed)) grow(wanted);
        return size_ + resting_.size() + added <= level_.buckets * Bucket::slots;
    }

    /// Sets the value of a key that is there, or of a new one for which `reserve` made room.
    void put(Address key, uint32_t value) {
        if (find(key) == 0) return insert(key, value);
        const auto [bucket, slot] = locate(key);
        buckets()[bucket].values[slot].store(value, std::memory_order_release);
        step_();
    }

    /// Removes a key that is there. Its slot rests until readers have reached `epoch`.
    void erase(Address key, uint64_t epoch) {
        const auto [bucket, slot] = locate(key);
        buckets()[bucket].values[slot].store(0, std::memory_order_release);
        step_();
        for (uint64_t passed = home(key); passed != bucket; passed = next(passed)) count_overflow(passed, -1);
        resting_.push_back({epoch, bucket * Bucket::slots + slot});
        is_resting_[resting_.back().slot] = true;
        size_--;
    }

    /// Frees the slots that no reader can still be looking at.
    void reclaim(uint64_t oldest_reader) {
        for (; !resting_.empty() && resting_.front().epoch <= oldest_reader; resting_.pop_front()) {
            const uint64_t slot = resting_.front().slot;
            // A stale key would draw the bucket comparison away from the slot that the key has next.
            buckets()[slot / Bucket::slots].set_key(static_cast<unsigned>(slot % Bucket::slots), Address{});
            is_resting_[slot] = false;
        }
    }

private:
    /// An overflow count that got here stays here, because it no longer knows how many keys passed.
    static constexpr uint32_t saturated = UINT8_MAX;
    struct Resting {
        uint64_t epoch;
        uint64_t slot;
    };

    [[nodiscard]] Bucket* buckets() const { return reinterpret_cast<Bucket*>(table_ + level_.offset); }
    [[nodiscard]] std::atomic<uint8_t>* overflows() const {
        return reinterpret_cast<std::atomic<uint8_t>*>(buckets() + level_.buckets);
    }
    [[nodiscard]] uint64_t home(Address key) const { return Index<Address>(table_, level_).home(key); }
    [[nodiscard]] uint64_t next(uint64_t bucket) const { return bucket + 1 == level_.buckets ? 0 : bucket + 1; }
    [[nodiscard]] uint32_t value_at(uint64_t bucket, unsigned slot) const {
        return buckets()[bucket].values[slot].load(std::memory_order_relaxed);
    }

    [[nodiscard]] std::pair<uint64_t, unsigned> locate(Address key) const {
        for (uint64_t bucket = home(key);; bucket = next(bucket)) {
            for (unsigned slot = 0; slot < Bucket::slots; slot++) {
                if (value_at(bucket, slot) != 0 && buckets()[bucket].key(slot) == key) return {bucket, slot};
            }
        }
    }

    void count_overflow(uint64_t bucket, int change) {
        const uint8_t count = overflows()[bucket].load(std::memory_order_relaxed);
        if (count != saturated)
            overflows()[bucket].store(static_cast<uint8_t>(count + change), std::memory_order_relaxed);
        step_();
    }

    void insert(Address key, uint32_t value) {
        for (uint64_t bucket = home(key);; bucket = next(bucket)) {
            for (unsigned slot = 0; slot < Bucket::slots; slot++) {
                if (value_at(bucket, slot) != 0 || is_resting_[bucket * Bucket::slots + slot]) continue;
                buckets()[bucket].set_key(slot, key);
                step_();
                buckets()[bucket].values[slot].store(value, std::memory_order_release);
                step_();
                size_++;
                return;
            }
            count_overflow(bucket, +1);
        }
    }

    void use_level(unsigned number) {
        level_ = header_.levels[number];
        size_ = 0;
        resting_.clear();
        is_resting_.assign(level_.buckets * Bucket::slots, false);
    }

    void grow(unsigned number) {
        const Level old = level_;
        use_level(number);
        std::memset(table_ + level_.offset, 0, level_.buckets * (line_bytes + 1));  // a dead writer may have begun it
        Index<Address>(table_, old).for_each([&](Address key, uint32_t value) { insert(key, value); });
        header_.current.store(number, std::memory_order_release);
        step_();
    }

    uint8_t* table_;
    IndexHeader& header_;
    const StepHook& step_;
    Level level_{};
    size_t size_ = 0;
    std::deque<Resting> resting_;
    std::vector<bool> is_resting_;
};

}  // namespace iops::table

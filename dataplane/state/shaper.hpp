// Rate limits.
#pragma once

#include <algorithm>
#include <atomic>
#include <limits>

#include "common/address.hpp"
#include "common/clock.hpp"

namespace iops {

/// Holds a port or a bearer to a rate, with strict priority, across all workers and without a lock.
///
/// All that the workers share is the time at which the link will have sent what it has been given. A class may
/// send while that time is less than its own lead ahead of now, and each class has a longer lead than the one
/// below. So while any worker has a backlog in a higher class, it keeps the time beyond the lower classes' reach.
/// No other memory depends on that time, so relaxed order is enough.
class alignas(64) Shaper {
public:
    static constexpr int64_t unlimited = std::numeric_limits<int64_t>::max();

    /// The bytes that a class may start sending now. Its last frame may overshoot; `charge` makes up for that.
    [[nodiscard]] int64_t allowance(uint64_t rate, Priority priority, Nanos now) const {
        if (rate == 0) return unlimited;
        const Nanos step = shortest_lead + duration(rate, largest_overshoot);
        const Nanos lead = shortest_lead + step * static_cast<Nanos>(index(priority));
        const Nanos spare = lead - std::max<Nanos>(busy_until_.load(std::memory_order_relaxed) - now, 0);
        return spare <= 0 ? 0 : 1 + static_cast<int64_t>(static_cast<double>(spare) * static_cast<double>(rate) / 8e9);
    }

    void charge(uint64_t rate, int64_t bytes, Nanos now) {
        if (rate == 0 || bytes == 0) return;
        const Nanos cost = duration(rate, bytes);
        Nanos before = busy_until_.load(std::memory_order_relaxed);
        while (!busy_until_.compare_exchange_weak(before, std::max(before, now) + cost, std::memory_order_relaxed)) {
        }
    }

    /// Forgets the debt run up at an earlier rate.
    void reset() { busy_until_.store(0, std::memory_order_relaxed); }

private:
    /// Long enough to keep the link busy across a worker's nap.
    static constexpr Nanos shortest_lead = 2 * millisecond;
    static constexpr int64_t largest_overshoot = 1600;

    static Nanos duration(uint64_t rate, int64_t bytes) {
        return 1 + static_cast<Nanos>(static_cast<double>(bytes) * 8e9 / static_cast<double>(rate));
    }

    std::atomic<Nanos> busy_until_ = 0;
};

/// Lets so many events a second through, and a tenth of a second's worth at once. For one thread.
class RateLimit {
public:
    bool allow(uint64_t per_second, Nanos now) {
        if (per_second == 0 || busy_until_ - now >= second / 10) return false;
        busy_until_ = std::max(busy_until_, now) + static_cast<Nanos>(second / per_second);
        return true;
    }

private:
    Nanos busy_until_ = 0;
};

}  // namespace iops

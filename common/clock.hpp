// Time. All of it is monotonic: an isolated site may have no wall clock.
#pragma once

#include <chrono>
#include <cstdint>

namespace iops {

/// A moment or a span, in nanoseconds.
using Nanos = int64_t;
inline constexpr Nanos microsecond = 1000;
inline constexpr Nanos millisecond = 1000 * microsecond;
inline constexpr Nanos second = 1000 * millisecond;

/// For JSON, to the microsecond.
inline double in_seconds(Nanos time) {
    const Nanos whole = time / microsecond;
    return static_cast<double>(whole) / 1e6;
}

inline Nanos monotonic_now() {
    return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

/// Since 1970. Only to show to people.
inline Nanos wall_now() {
    return std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
}

}  // namespace iops

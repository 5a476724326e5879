// Where the CPU does not tell the rate of its cycle counter, DPDK sleeps for 100 ms to measure it. That would be a
// third of the silence after a crash. The linker puts this in its place, which is as exact in 5 ms.
#include <rte_cycles.h>
#include <rte_version.h>

#include <thread>

#include "common/clock.hpp"

namespace iops {
namespace {

/// Of a few tries, the one that was disturbed least.
std::pair<uint64_t, Nanos> read_both_clocks() {
    std::pair<uint64_t, Nanos> best;
    uint64_t least = UINT64_MAX;
    for (int tries = 0; tries < 16; tries++) {
        const uint64_t before = rte_rdtsc_precise();
        const Nanos now = monotonic_now();
        const uint64_t took = rte_rdtsc_precise() - before;
        if (took < least) best = {before + took / 2, now};
        least = std::min(least, took);
    }
    return best;
}

uint64_t measure_cycle_rate() {
    const auto [first_cycles, first_time] = read_both_clocks();
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    const auto [cycles, time] = read_both_clocks();
    return static_cast<uint64_t>(static_cast<double>(cycles - first_cycles) * second /
                                 static_cast<double>(time - first_time));
}

}  // namespace

#if RTE_VERSION >= RTE_VERSION_NUM(24, 11, 0, 0)
extern "C" uint64_t __wrap_get_tsc_freq(uint64_t told_by_cpu) {
    return told_by_cpu != 0 ? told_by_cpu : measure_cycle_rate();
}
#else
extern "C" uint64_t __wrap_get_tsc_freq() {
    return measure_cycle_rate();
}
#endif

}  // namespace iops

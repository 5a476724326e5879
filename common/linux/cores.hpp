// Which processor cores a thread runs on.
#pragma once

#include <sched.h>

#include <algorithm>
#include <vector>

#include "common/error.hpp"

namespace iops {

/// The cores that the calling thread may use.
inline std::vector<unsigned> allowed_cores() {
    cpu_set_t set;
    sched_getaffinity(0, sizeof set, &set);
    std::vector<unsigned> cores;
    for (unsigned core = 0; core < CPU_SETSIZE; core++) {
        if (CPU_ISSET(core, &set)) cores.push_back(core);
    }
    return cores;
}

/// Confines the calling thread, and those that it starts, to these cores.
inline void run_on(const std::vector<unsigned>& cores) {
    cpu_set_t set;
    CPU_ZERO(&set);
    for (const unsigned core : cores) CPU_SET(core, &set);
    if (sched_setaffinity(0, sizeof set, &set) != 0) {
        throw Error("this machine has no core {} that we may use; change dataplane.cores", cores.front());
    }
}

/// Keeps off the workers' cores, if there are others. A worker that is pushed aside loses packets of every class.
inline void keep_off(const std::vector<unsigned>& worker_cores) {
    std::vector<unsigned> others = allowed_cores();
    std::erase_if(others,
                  [&](unsigned core) { return std::count(worker_cores.begin(), worker_cores.end(), core) != 0; });
    if (!others.empty()) run_on(others);
}

}  // namespace iops

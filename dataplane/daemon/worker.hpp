// One thread on one core, turning a pipeline, and sleeping when it may.
#pragma once

#include <poll.h>

#include <thread>

#include "common/handle.hpp"
#include "dataplane/pipeline.hpp"

namespace iops {

/// The monotonic clock, read from the CPU's cycle counter. All threads see the same time.
class CycleClock {
public:
    CycleClock() : start_(rte_rdtsc()), nanos_per_cycle_(1e9 / static_cast<double>(rte_get_tsc_hz())) {}
    [[nodiscard]] Nanos now() const {
        return second +
               static_cast<Nanos>(static_cast<double>(static_cast<int64_t>(rte_rdtsc() - start_)) * nanos_per_cycle_);
    }

private:
    uint64_t start_;
    double nanos_per_cycle_;
};

class Worker {
public:
    /// `snapshot` must stay until `uses` says that the worker has moved to a later one.
    Worker(const SimdLoops& simd, const CycleClock& clock, unsigned number, unsigned count, unsigned core,
           const Snapshot& snapshot);
    Worker(const Worker&) = delete;
    Worker& operator=(const Worker&) = delete;
    ~Worker();

    /// Any packet that arrives after this call is handled under `snapshot`.
    void post(const Snapshot& snapshot);
    [[nodiscard]] bool uses(const Snapshot& snapshot) const {
        return adopted_.load(std::memory_order_acquire) == &snapshot;
    }
    void wake() const;
    /// Returns once the turn that may be under way now has ended.
    void wait_for_turn() const;

    [[nodiscard]] unsigned core() const { return core_; }
    [[nodiscard]] const Counters& counters() const { return pipeline_->counters(); }

private:
    void run();
    void adopt(const Snapshot& snapshot);
    void rest(Pipeline::State state, Nanos quiet_for, Nanos until_timer);

    const CycleClock& clock_;
    const unsigned number_;
    const unsigned count_;
    const unsigned core_;
    std::unique_ptr<Pipeline> pipeline_;
    Fd doorbell_;
    const Snapshot* snapshot_ = nullptr;
    std::vector<pollfd> wakers_;
    bool every_queue_wakes_ = false;
    // The main thread stores `posted_` with release, and frees older snapshots after an acquire load of `adopted_`.
    std::atomic<const Snapshot*> posted_;
    std::atomic<const Snapshot*> adopted_ = nullptr;
    std::atomic<bool> stopping_ = false;
    std::atomic<uint64_t> turns_ended_ = 0;
    std::thread thread_;
};

}  // namespace iops

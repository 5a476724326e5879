#include "dataplane/daemon/worker.hpp"

#include <rte_lcore.h>
#include <rte_pause.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>

#include "common/linux/cores.hpp"
#include "dataplane/ports/driver_hooks.hpp"

namespace iops {
namespace {

/// An adaptive worker keeps polling for this long after its last packet, so a busy site never pays for sleeping.
constexpr Nanos spin_time = 100 * microsecond;
/// Naps grow with the silence, up to this. It bounds the first packet's delay on ports that cannot wake us.
constexpr Nanos longest_nap = 800 * microsecond;
/// While packets wait for a rate or a ring. Well inside the lead that a Shaper allows.
constexpr Nanos waiting_nap = 100 * microsecond;
/// With ports that can wake us. It is only so that the watchdog sees progress.
constexpr Nanos longest_sleep = 200 * millisecond;

}  // namespace

Worker::Worker(const SimdLoops& simd, const CycleClock& clock, unsigned number, unsigned count, unsigned core,
               const Snapshot& snapshot)
    : clock_(clock),
      number_(number),
      count_(count),
      core_(core),
      pipeline_(std::make_unique<Pipeline>(simd, number, count, snapshot.tuning.queue_capacity)),
      doorbell_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)),
      posted_(&snapshot),
      thread_([this] { run(); }) {}

Worker::~Worker() {
    stopping_ = true;
    wake();
    thread_.join();
}

void Worker::post(const Snapshot& snapshot) {
    posted_.store(&snapshot, std::memory_order_release);
    wake();
}

void Worker::wake() const {
    eventfd_write(doorbell_.get(), 1);
}

void Worker::wait_for_turn() const {
    // Waiting for two covers a turn that ended just now, and a next one that began before our caller's stores showed.
    std::atomic_thread_fence(std::memory_order_seq_cst);  // on Arm, taking a mutex does not make them show
    const uint64_t ended = turns_ended_.load(std::memory_order_acquire);
    while (turns_ended_.load(std::memory_order_acquire) < ended + 2) {
        wake();
        std::this_thread::sleep_for(std::chrono::microseconds(50));
    }
}

void Worker::run() {
    run_on({core_});
    pthread_setname_np(pthread_self(), fmt::format("iops-worker-{}", number_).c_str());
    prctl(PR_SET_TIMERSLACK, 1);
    rte_thread_register();  // gives this thread its own cache of buffers
    keep_drivers_from_waiting();

    Nanos last_busy = clock_.now();
    for (uint64_t turns = 1; !stopping_.load(std::memory_order_relaxed); turns++) {
        if (const Snapshot* posted = posted_.load(std::memory_order_acquire); posted != snapshot_) adopt(*posted);
        const Nanos now = clock_.now();
        const Pipeline::State state = pipeline_->turn(now);
        if (state == Pipeline::State::busy) last_busy = now;
        turns_ended_.store(turns, std::memory_order_release);
        if (state != Pipeline::State::busy) rest(state, now - last_busy, pipeline_->next_timer() - now);
    }
    pipeline_->stop();
    rte_thread_unregister();
}

void Worker::adopt(const Snapshot& snapshot) {
    pipeline_->configure(snapshot);
    snapshot_ = &snapshot;
    wakers_.assign(1, {doorbell_.get(), POLLIN, 0});
    every_queue_wakes_ = true;
    for (const PortState& port : snapshot.ports) {
        for (unsigned queue = number_; port.io && queue < port.io->receive_queues(); queue += count_) {
            const int fd = port.io->wake_fd(queue);
            every_queue_wakes_ = every_queue_wakes_ && fd >= 0;
            if (fd >= 0) wakers_.push_back({fd, POLLIN, 0});
        }
    }
    adopted_.store(&snapshot, std::memory_order_release);
}

void Worker::rest(Pipeline::State state, Nanos quiet_for, Nanos until_timer) {
    if (snapshot_->tuning.poll || quiet_for < spin_time) return rte_pause();
    const Nanos nap = state == Pipeline::State::waiting ? waiting_nap
                      : every_queue_wakes_              ? longest_sleep
                                                        : std::min(quiet_for / 2, longest_nap);
    const timespec timeout{0, std::clamp<Nanos>(until_timer, 0, nap)};
    if (wakers_.size() == 1 && !every_queue_wakes_) {
        nanosleep(&timeout, nullptr);  // cheaper than ppoll, and too short for the doorbell to matter
    } else if (ppoll(wakers_.data(), wakers_.size(), &timeout, nullptr) > 0 && wakers_[0].revents != 0) {
        eventfd_t count = 0;
        eventfd_read(doorbell_.get(), &count);
    }
}

}  // namespace iops

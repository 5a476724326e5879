// How one data plane takes over from another, so that calls stop only for as long as it takes to pass the ports on.
#pragma once

#include "common/linux/daemon.hpp"

namespace iops {

/// Asks the data plane that runs, if one does, to let go. Returns the lock on the run directory. Throws Error.
Fd take_over(const Config& config);

/// systemd starts a unit's next process only once its main process has ended. So under systemd the main process is a
/// stand-in, and the data plane is its child. The stand-in passes every signal on, and ends as its child does. But on
/// SIGUSR2, which the unit asks for in a restart, it ends alone, and the child forwards on until it is replaced.
class StandIn {
public:
    /// Returns only in the child. Create it before any thread is started.
    StandIn();

    /// Whether the stand-in has gone, and no successor is trying to come.
    [[nodiscard]] bool is_abandoned(const Config& config);

private:
    pid_t pid_;
    time_t last_try_ = 0;
    Nanos last_seen_ = monotonic_now();
};

}  // namespace iops

#include "dataplane/daemon/succession.hpp"

#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>

#include "common/rpc/client.hpp"
#include "common/rpc/message.hpp"

namespace iops {

Fd take_over(const Config& config) {
    std::ignore =
        rpc::attempt([&] { return rpc::Client(config.dataplane_socket(), "iops-dataplane", second).call("leave"); });
    // A NIC can take seconds to close.
    return lock_directory(config.run_dir, "iops-dataplane", ".lock", 10 * second);
}

StandIn::StandIn() : pid_(getpid()) {
    sigset_t taken;
    sigset_t before;
    sigemptyset(&taken);
    for (const int number : {SIGINT, SIGTERM, SIGHUP, SIGABRT, SIGUSR2, SIGCHLD}) sigaddset(&taken, number);
    sigprocmask(SIG_BLOCK, &taken, &before);
    const pid_t child = fork();
    if (child < 0) throw system_failure("cannot fork");
    if (child == 0) {
        unsetenv("WATCHDOG_PID");  // it names the stand-in
        sigprocmask(SIG_SETMASK, &before, nullptr);
        return;
    }
    prctl(PR_SET_NAME, "iops-stand-in");
    int status = 0;
    while (waitpid(child, &status, WNOHANG) == 0) {
        const int number = sigwaitinfo(&taken, nullptr);
        if (number == SIGUSR2) _exit(0);
        if (number <= 0 || number == SIGCHLD) continue;
        kill(child, number);
        kill(child, SIGCONT);
    }
    _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
}

bool StandIn::is_abandoned(const Config& config) {
    constexpr Nanos patience = 15 * second;
    // Each successor that fails to start says so in this file, and systemd starts another.
    struct stat failure {};
    const bool has_tried = stat(failure_path(config.run_dir, "iops-dataplane").c_str(), &failure) == 0 &&
                           std::exchange(last_try_, failure.st_mtime) != failure.st_mtime;
    if (has_tried || getppid() == pid_) last_seen_ = monotonic_now();
    return monotonic_now() - last_seen_ > patience;
}

}  // namespace iops

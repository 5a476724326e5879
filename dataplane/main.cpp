// iops-dataplane: forwards and replicates the packets.
#include <systemd/sd-daemon.h>

#include "common/linux/cores.hpp"
#include "common/linux/daemon.hpp"
#include "common/log.hpp"
#include "dataplane/daemon/service.hpp"
#include "dataplane/ports/eal.hpp"

namespace iops {
namespace {

void check(const Launch& launch) {
    require_ports(launch.config);
    choose_simd_loops(launch.config.simd);
    const std::vector<unsigned> allowed = allowed_cores();
    for (const unsigned core : launch.config.cores) run_on({core});  // an isolated core is usable, though not "allowed"
    run_on(allowed);
}

void run(const Launch& launch) {
    EventLoop loop;
    loop.stop_on_signals();
    Config config = launch.config;
    const Fd lock = lock_directory(config.run_dir, "iops-dataplane");

    if (config.cores.empty()) config.cores = {allowed_cores().back()};
    raise_file_limit();      // for the sockets that hold the groups' memberships
    keep_off(config.cores);  // and so do DPDK's own threads
    start_eal(config, launch.extra);
    Forwarder forwarder(config, loop);
    const Service service(config, loop, forwarder);
    forwarder.refresh();  // iops-control may have made a change while it could not reach the socket

    announce_ready(config, "iops-dataplane");
    loop.every(250 * millisecond, [&, was_healthy = true]() mutable {
        const bool healthy = forwarder.workers_progress();
        if (healthy) sd_notify(0, "WATCHDOG=1");
        if (std::exchange(was_healthy, healthy) && !healthy)
            log::error("a worker is stuck, so the watchdog is not fed");
    });
    loop.run();
    sd_notify(0, "STOPPING=1");
}

}  // namespace
}  // namespace iops

int main(int argc, char** argv) {
    return iops::daemon_main(argc, argv,
                             {.name = "iops-dataplane",
                              .summary = "Forwards private and group calls on the SGi interface of an isolated site.",
                              .extra_help = "After --: further arguments for DPDK's EAL",
                              .check = iops::check,
                              .run = iops::run});
}

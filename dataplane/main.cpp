// iops-dataplane: forwards and replicates the packets.
#include <systemd/sd-daemon.h>

#include "common/linux/cores.hpp"
#include "common/linux/daemon.hpp"
#include "common/log.hpp"
#include "dataplane/daemon/service.hpp"
#include "dataplane/daemon/succession.hpp"
#include "dataplane/ports/eal.hpp"

namespace iops {
namespace {

bool has_device(const Config& config) {
    return !config.sgi.device.empty() || (config.mb2u && !config.mb2u->device.empty());
}

void forward(const Launch& launch, Fd& lock, std::optional<StandIn>& stand_in) {
    EventLoop loop;
    std::function<void()> reload;
    loop.stop_on_signals([&] { reload(); });
    start_eal(launch.config, launch.extra);
    Forwarder forwarder(launch, loop, [&] {
        if (!lock) lock = take_over(launch.config);
    });
    std::optional<Service> service(std::in_place, launch.config, loop, forwarder);
    forwarder.refresh();  // iops-control may have made a change while it could not reach the socket
    reload = [&] {
        const rpc::Outcome outcome = rpc::attempt([&] { return forwarder.reload(false), Json(); });
        if (const auto* error = std::get_if<Error>(&outcome))
            log::error("the configuration was not reloaded: {}", error->what());
    };

    announce_ready(launch.config, "iops-dataplane");
    loop.every(250 * millisecond, [&, was_healthy = true]() mutable {
        const bool healthy = forwarder.workers_progress();
        if (healthy) sd_notify(0, "WATCHDOG=1");
        if (std::exchange(was_healthy, healthy) && !healthy)
            log::error("a worker is stuck, so the watchdog is not fed");
        if (stand_in && stand_in->is_abandoned(launch.config)) loop.stop();
    });
    loop.run();
    if (!service->is_replaced()) return;
    log::info("handing the ports to a new data plane");
    service.reset();
    if (!has_device(launch.config)) lock = Fd();  // so that it can open each port as soon as we have closed that one
}

void run(const Launch& given) {
    Launch launch = given;
    Config& config = launch.config;
    std::optional<StandIn> stand_in;
    if (launch.replaces && getenv("NOTIFY_SOCKET") != nullptr) stand_in.emplace();
    // Only AF_XDP can be made ready while another process has the port.
    Fd lock = !launch.replaces     ? lock_directory(config.run_dir, "iops-dataplane")
              : has_device(config) ? take_over(config)
                                   : Fd();

    if (config.cores.empty()) config.cores = {allowed_cores().back()};
    raise_file_limit();      // for the sockets that hold the groups' memberships
    keep_off(config.cores);  // and so do DPDK's own threads
    forward(launch, lock, stand_in);
}

}  // namespace
}  // namespace iops

int main(int argc, char** argv) {
    return iops::daemon_main(argc, argv,
                             {.name = "iops-dataplane",
                              .summary = "Forwards private and group calls on the SGi interface of an isolated site.",
                              .extra_help = "After --: further arguments for DPDK's EAL",
                              .can_replace = true,
                              .check = [](const iops::Launch& launch) { iops::check_for_dataplane(launch.config); },
                              .run = iops::run});
}

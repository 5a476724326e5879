// iops-control: keeps the registry of users, groups and bearers, and writes the table that the data plane reads.
#include "common/linux/cores.hpp"
#include "common/linux/daemon.hpp"
#include "common/log.hpp"
#include "control/api/api.hpp"
#include "control/api/metrics.hpp"
#include "control/peers/peers.hpp"
#include "control/sip/thread.hpp"

namespace iops {
namespace {

std::unique_ptr<Metrics> serve_metrics(const Config& config, const RegistryThread& registry_thread,
                                       DataplaneLink& dataplane, const Health& health) {
    try {
        return config.metrics ? std::make_unique<Metrics>(*config.metrics, registry_thread, dataplane, health)
                              : nullptr;
    } catch (const Error& error) {
        if (config.metrics_chosen) throw;
        log::warning("{}; going on without", error.what());  // a second instance on this host has the default port
        return nullptr;
    }
}

void run(const Launch& launch) {
    const Config& config = launch.config;
    keep_off(config.cores);
    EventLoop loop;
    loop.stop_on_signals();
    const Fd run_lock = lock_directory(config.run_dir, "iops-control");
    const Fd state_lock = lock_directory(config.state_dir, "iops-control", ".state.lock");

    DataplaneLink dataplane(config.dataplane_socket());
    RegistryThread registry_thread(config, dataplane);
    dataplane.call_now("refresh");  // a data plane that is running must have this table before we take a command
    Events events(loop, registry_thread, dataplane);
    Peers peers(config, registry_thread, dataplane);
    const std::unique_ptr<sip::Thread> sip =
        config.sip.is_on() ? std::make_unique<sip::Thread>(config, registry_thread) : nullptr;
    Health health(config, registry_thread, [&] { return sip ? sip->findings() : Findings{}; });
    Api api(config, registry_thread, dataplane, events, peers, health);
    const std::unique_ptr<Metrics> metrics = serve_metrics(config, registry_thread, dataplane, health);
    const rpc::Server server(loop, config.control_socket(),
                             [&](rpc::Call call) { return api.dispatch(std::move(call)); });

    registry_thread.start();
    health.start();
    loop.every(250 * millisecond, [&] { registry_thread.tick(); });
    log::info("ready with {} users and {} groups, at {}", registry_thread.totals().users.load(),
              registry_thread.totals().groups.load(), config.control_socket());
    announce_ready(config, "iops-control");
    loop.run();
    health.stop();
    if (sip) sip->stop();
    peers.stop();
    registry_thread.stop();
    dataplane.stop();
}

}  // namespace
}  // namespace iops

int main(int argc, char** argv) {
    return iops::daemon_main(argc, argv,
                             {.name = "iops-control",
                              .summary = "Keeps the users, groups and bearers of an isolated site.",
                              .extra_help = "",
                              .check = [](const iops::Launch&) {},
                              .run = iops::run});
}

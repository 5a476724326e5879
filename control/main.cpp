// iops-control: keeps the registry of users, groups and bearers, and writes the table that the data plane reads.
#include "common/cores.hpp"
#include "common/instance.hpp"
#include "common/log.hpp"
#include "control/api.hpp"
#include "control/metrics.hpp"
#include "control/sip/thread.hpp"

namespace iops {
namespace {

std::unique_ptr<Metrics> serve_metrics(const Config& config, const Keeper& keeper, DataplaneLink& dataplane,
                                       const Health& health) {
    try {
        return config.metrics ? std::make_unique<Metrics>(*config.metrics, keeper, dataplane, health) : nullptr;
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
    Keeper keeper(config, dataplane);
    dataplane.call_now("refresh");  // a data plane that is running must have this table before we take a command
    Events events(loop, keeper, dataplane);
    Peers peers(config, keeper, dataplane);
    const std::unique_ptr<sip::Thread> sip =
        config.sip.is_on() ? std::make_unique<sip::Thread>(config, keeper) : nullptr;
    Health health(config, keeper, [&] { return sip ? sip->findings() : Findings{}; });
    Api api(config, keeper, dataplane, events, peers, health);
    const std::unique_ptr<Metrics> metrics = serve_metrics(config, keeper, dataplane, health);
    const rpc::Server server(loop, config.control_socket(),
                             [&](rpc::Call call) { return api.dispatch(std::move(call)); });

    keeper.start();
    health.start();
    loop.every(250 * millisecond, [&] { keeper.tick(); });
    log::info("ready with {} users and {} groups, at {}", keeper.totals().users.load(), keeper.totals().groups.load(),
              config.control_socket());
    announce_ready(config, "iops-control");
    loop.run();
    health.stop();
    if (sip) sip->stop();
    peers.stop();
    keeper.stop();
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

// iops-control: keeps the registry of users, groups and bearers, and writes the table that the data plane reads.
#include "common/linux/cores.hpp"
#include "common/log.hpp"
#include "control/controller.hpp"

namespace iops {
namespace {

void run(const Launch& launch) {
    const Config& config = launch.config;
    keep_off(config.cores);
    EventLoop loop;
    std::optional<Controller> controller;
    loop.stop_on_signals([&] {
        if (controller) controller->reload(nullptr, [](const rpc::Outcome&) {});
    });
    const Fd run_lock = lock_directory(config.run_dir, "iops-control");
    const Fd state_lock = lock_directory(config.state_dir, "iops-control", ".state.lock");

    Controller& running = controller.emplace(launch, loop);
    {
        const rpc::Server server(loop, config.control_socket(),
                                 [&](rpc::Call call) { return running.dispatch(std::move(call)); });
        log::info("ready with {} users and {} groups, at {}", running.totals().users.load(),
                  running.totals().groups.load(), config.control_socket());
        announce_ready(config, "iops-control");
        loop.run();
    }
    controller.reset();  // while it still has its locks
}

}  // namespace
}  // namespace iops

int main(int argc, char** argv) {
    return iops::daemon_main(
        argc, argv,
        {.name = "iops-control",
         .summary = "Keeps the users, groups and bearers of an isolated site.",
         .extra_help = "",
         .check = [](const iops::Launch& launch) { iops::Controller::check_secrets(launch.config); },
         .run = iops::run});
}

#include "control/api/health.hpp"

#include "common/linux/daemon.hpp"
#include "common/rpc/client.hpp"

namespace iops {
namespace {

constexpr std::chrono::milliseconds watch_period{200};
/// The two daemons start together, and on a slow box the other takes several seconds. The log waits that long for it.
constexpr Nanos dataplane_start = 10 * second;

}  // namespace

Findings Health::own_findings(const rpc::Outcome& of_dataplane) const {
    const Ref<Config> config = services_.config();
    Findings found = services_.findings();
    if (const std::string trouble = registry_thread_.store_trouble(); !trouble.empty()) {
        found.warning("disk", "some changes are in force but not stored, so a restart would undo them: " + trouble,
                      "df -h " + config->state_dir);
    }
    if (const auto* error = std::get_if<Error>(&of_dataplane)) {
        const std::string cause = last_failure(config->run_dir, "iops-dataplane");
        found.problem("daemons",
                      cause.empty() ? error->what() : "iops-dataplane is not running. It stopped with: " + cause,
                      "systemctl restart iops-dataplane; journalctl -e -u iops-dataplane");
        return found;
    }
    const std::string ours = text_of(config->pools.all());
    if (const std::string theirs = std::get<Json>(of_dataplane).value("pools", ours); theirs != ours) {
        found.problem("configuration",
                      fmt::format("iops-control runs with the pools {}, and iops-dataplane with {}", ours, theirs),
                      "iopsctl reload");
    }
    return found;
}

Findings Health::findings(const rpc::Outcome& of_dataplane) const {
    Findings found;
    if (const auto* status = std::get_if<Json>(&of_dataplane); status != nullptr && status->contains("findings")) {
        found = Findings::from_json(status->at("findings"));
    } else if (status != nullptr) {  // that of the first release, in the midst of an upgrade
        for (const Json& text : status->at("problems"))
            found.problem("daemons", text, "systemctl restart iops-dataplane");
    }
    found.add(own_findings(of_dataplane));
    return found;
}

void Health::start() {
    thread_ = std::thread([this] { watch(); });
}

void Health::stop() {
    if (!thread_.joinable()) return;
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    wake_.notify_one();
    thread_.join();
}

/// It has a connection of its own, so that a data plane which hangs holds up no command.
void Health::watch() {
    std::optional<rpc::Client> client;
    Findings logged;
    std::unique_lock lock(mutex_);
    Nanos quiet_until = monotonic_now() + dataplane_start;
    while (!wake_.wait_for(lock, watch_period, [&] { return stopping_; })) {
        lock.unlock();
        const rpc::Outcome status = rpc::attempt([&] {
            if (!client) client.emplace(services_.config()->dataplane_socket(), "iops-dataplane", 2 * second);
            return client->call("status");
        });
        if (const auto* answer = std::get_if<Json>(&status)) {
            pass_on_obstacles(*answer);
            quiet_until = 0;
        } else {
            client.reset();
        }
        on_status_(status);
        if (monotonic_now() >= quiet_until) logged.log_changes(own_findings(status));
        lock.lock();
    }
}

void Health::pass_on_obstacles(const Json& dataplane) {
    const Json obstacles = dataplane.value("unreachable_bearers", Json::object());
    // While there are any, they are told again each time, since a bearer that is replaced starts with none.
    if (std::exchange(last_obstacles_, obstacles).empty() && obstacles.empty()) return;
    registry_thread_.submit({[obstacles](Registry& registry) { return registry.set_obstacles(obstacles), Json(); },
                             [](const rpc::Outcome&) {}},
                            true);
}

}  // namespace iops

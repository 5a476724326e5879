#include "control/registry/thread.hpp"

#include "common/log.hpp"
#include "control/registry/dataplane_link.hpp"

namespace iops {
namespace {

/// Commands that wait together share one write to disk. This bounds how long an urgent one waits behind them.
constexpr size_t most_per_commit = 4096;

Registry& at_present(Registry& registry) {
    registry.set_time(monotonic_now());
    return registry;
}

}  // namespace

RegistryThread::RegistryThread(const Config& config, DataplaneLink& dataplane)
    : dataplane_(dataplane), registry_(config), store_(config.state_dir, at_present(registry_)), publisher_(registry_) {
    doorbell_.set_capacity(1);
    update_totals();
}

void RegistryThread::start() {
    thread_ = std::thread([this] { run(); });
}

void RegistryThread::stop() {
    if (!thread_.joinable()) return;
    doorbell_.push(false);
    thread_.join();
}

void RegistryThread::submit(std::vector<Command> commands, bool urgent) {
    (urgent ? urgent_ : ordinary_).push(std::move(commands));
    tick();
}

void RegistryThread::submit(Command command, bool urgent) {
    std::vector<Command> one;
    one.push_back(std::move(command));
    submit(std::move(one), urgent);
}

void RegistryThread::run() {
    for (bool going_on = true; going_on;) {
        doorbell_.pop(going_on);
        while (run_queued()) {
        }
    }
}

bool RegistryThread::run_queued() {
    std::vector<Command> commands;
    const auto take_from = [&](auto& queue) {
        for (std::vector<Command> more; commands.size() < most_per_commit && queue.try_pop(more);) {
            std::move(more.begin(), more.end(), std::back_inserter(commands));
        }
    };
    take_from(urgent_);
    if (commands.empty()) take_from(ordinary_);
    const bool had_commands = !commands.empty();
    commit(commands);

    if (!at_present(registry_).has_expired()) return had_commands;
    const size_t changes_before = totals_.changes;
    Command expiry{[](Registry& registry) { return registry.expire(most_per_commit), Json(); },
                   [](const rpc::Outcome&) {}};
    commit({&expiry, 1});
    return had_commands || totals_.changes != changes_before;
}

void RegistryThread::commit(std::span<Command> commands) {
    std::vector<rpc::Outcome> outcomes;
    outcomes.reserve(commands.size());
    at_present(registry_);
    for (const Command& command : commands) {
        const size_t length = registry_.journal().size();
        outcomes.push_back(rpc::attempt([&] { return command.run(registry_); }));
        if (std::holds_alternative<Error>(outcomes.back())) registry_.roll_back(length);
    }
    const bool changed = !registry_.journal().empty();
    const bool config_changed = changed && registry_.stale().runtime_config;
    if (changed) {
        const rpc::Outcome published =
            rpc::attempt([&] { return publisher_.publish([&] { store_.save(registry_.journal()); }), Json(); });
        if (const auto* failure = std::get_if<Error>(&published)) {
            registry_.roll_back(0);
            registry_.settle();
            if (std::exchange(last_failure_, failure->what()) != failure->what()) log::error("{}", last_failure_);
            if (commands.size() == 1) return commands.front().done(published);
            // One command must not sink the others, so find it by halves.
            commit(commands.first(commands.size() / 2));
            return commit(commands.subspan(commands.size() / 2));
        }
        last_failure_.clear();
        totals_.changes += registry_.journal().size();
        update_totals();
        for (const Observer& observer : observers_) observer(registry_, registry_.journal());
    }
    registry_.settle();

    if (!config_changed) {
        for (size_t i = 0; i < commands.size(); i++) commands[i].done(outcomes[i]);
        return;
    }
    // Workers see users and groups at once, but bearers and settings only through the data plane's main thread.
    dataplane_.call(
        "refresh", Json::object(),
        [waiting = std::vector(commands.begin(), commands.end()), outcomes = std::move(outcomes)](const rpc::Outcome&) {
            for (size_t i = 0; i < waiting.size(); i++) waiting[i].done(outcomes[i]);
        });
}

void RegistryThread::update_totals() {
    totals_.users = registry_.all<User>().size();
    totals_.groups = registry_.all<Group>().size();
    totals_.bearers = registry_.all<Bearer>().size();
    totals_.bearers_down = static_cast<size_t>(std::ranges::count_if(registry_.all<Bearer>(), [](const auto& each) {
        return each.second->outcome().state >= Standing::State::unreachable;
    }));
    totals_.raised = registry_.raised().size();
    totals_.group_bytes = publisher_.group_bytes_used();
}

}  // namespace iops

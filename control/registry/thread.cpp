#include "control/registry/thread.hpp"

#include "common/log.hpp"
#include "control/registry/dataplane_link.hpp"

namespace iops {
namespace {

/// Commands that wait together share one write to disk.
constexpr size_t most_per_commit = 4096;
/// How long the answer to a change that is already in force waits for the disk.
constexpr Nanos disk_patience = second;

/// Whether it is about a user in priority state, or ends that state.
bool is_of_an_emergency(const AnyChange& any) {
    if (const auto* order = std::get_if<Change<Order>>(&any)) return order->subject().priority != Priority::normal;
    const auto* change = std::get_if<Change<User>>(&any);
    return change != nullptr && change->after && !change->transient &&
           (change->after->priority != Priority::normal ||
            (change->before && change->before->priority != Priority::normal));
}

Registry& with_forwarding(Registry& registry, bool forwarding) {
    registry.set_forwarding(forwarding);
    return registry;
}

Registry& at_present(Registry& registry) {
    registry.set_time(monotonic_now());
    return registry;
}

}  // namespace

RegistryThread::RegistryThread(const Config& config, DataplaneLink& dataplane, bool forwarding)
    : dataplane_(dataplane),
      registry_(config),
      store_(config.state_dir, at_present(registry_), [this] { tick(); }),
      publisher_(with_forwarding(registry_, forwarding)) {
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
    urgent ? urgent_.push(std::move(commands)) : ordinary_.push(std::move(commands));
    tick();
}

void RegistryThread::submit(Command command, bool urgent) {
    std::vector<Command> one;
    one.push_back(std::move(command));
    submit(std::move(one), urgent);
}

void RegistryThread::submit(Import import) {
    ordinary_.push(std::move(import));
    tick();
}

Json RegistryThread::call(Command command, bool urgent) {
    const auto promise = std::make_shared<std::promise<rpc::Outcome>>();
    command.done = [promise](const rpc::Outcome& outcome) { promise->set_value(outcome); };
    submit(std::move(command), urgent);
    rpc::Outcome outcome = promise->get_future().get();
    if (const auto* error = std::get_if<Error>(&outcome)) throw *error;
    return std::get<Json>(std::move(outcome));
}

void RegistryThread::between_commits(const std::function<void()>& work) {
    if (!thread_.joinable()) return work();
    std::packaged_task<void()> chore(work);
    std::future<void> finished = chore.get_future();
    chores_.push(std::move(chore));
    tick();
    finished.get();
}

std::shared_ptr<void> RegistryThread::observe(Observer observer) {
    const std::lock_guard lock(observers_mutex_);
    const auto place = observers_.insert(observers_.end(), std::move(observer));
    return {&*place, [this, place](void*) {
                const std::lock_guard again(observers_mutex_);
                observers_.erase(place);
            }};
}

void RegistryThread::run() {
    while (!stopping_) {
        await_ring();
        while (run_queued()) {
        }
    }
    for (Unanswered& each : std::exchange(unanswered_, {})) answer(std::move(each), "iops-control is stopping");
}

void RegistryThread::await_ring() {
    bool going_on = true;
    doorbell_.pop(going_on);
    stopping_ = stopping_ || !going_on;
    answer_what_is_due();
}

bool RegistryThread::run_urgent() {
    for (std::packaged_task<void()> chore; chores_.try_pop(chore);) chore();
    std::vector<Command> commands;
    for (std::vector<Command> more; commands.size() < most_per_commit && urgent_.try_pop(more);)
        std::move(more.begin(), more.end(), std::back_inserter(commands));
    commit_all(commands, Turn::urgent);
    answer_what_is_due();
    return !commands.empty();
}

bool RegistryThread::run_queued() {
    bool did_some = run_urgent();
    std::vector<Command> commands;
    std::variant<std::vector<Command>, Import> next;
    while (commands.size() < most_per_commit && next.index() == 0 && ordinary_.try_pop(next)) {
        did_some = true;
        if (auto* more = std::get_if<0>(&next)) std::move(more->begin(), more->end(), std::back_inserter(commands));
    }
    commit_all(commands, Turn::ordinary);
    if (auto* import = std::get_if<Import>(&next)) run_import(std::move(*import));

    if (!at_present(registry_).has_expired()) return did_some;
    const size_t changes_before = totals_.changes;
    Command expiry{[](Registry& registry) { return registry.expire(most_per_commit), Json(); },
                   [](const rpc::Outcome&) {}};
    commit_all({&expiry, 1}, Turn::ordinary);
    return did_some || totals_.changes != changes_before;
}

void RegistryThread::commit_all(std::span<Command> commands, Turn turn) {
    while (!commands.empty()) {
        commands = commands.subspan(commit(commands, turn));
        if (turn == Turn::ordinary) run_urgent();
    }
}

/// Ordinary commands stop short when an urgent one comes. Returns how many it has dealt with.
size_t RegistryThread::commit(std::span<Command> commands, Turn turn) {
    Unanswered done;
    done.outcomes.reserve(commands.size());
    at_present(registry_);
    bool insisted = false;
    for (const Command& command : commands) {
        registry_.set_actor(command.by);
        insisted = insisted || command.insisted;
        const size_t length = registry_.journal().size();
        done.outcomes.push_back(rpc::attempt([&] { return command.run(registry_); }));
        if (std::holds_alternative<Error>(done.outcomes.back())) registry_.roll_back(length);
        if (turn == Turn::ordinary && !urgent_.empty()) break;
    }
    commands = commands.first(done.outcomes.size());
    const bool changed = !registry_.journal().empty();
    done.config_changed = registry_.stale().runtime_config;
    const rpc::Outcome published =
        rpc::attempt([&] { return publish([&] { done.saving = store_journal(insisted); }), Json(); });
    if (const auto* failure = std::get_if<Error>(&published)) {
        if (std::exchange(last_failure_, failure->what()) != failure->what()) log::error("{}", last_failure_);
        if (commands.size() == 1) return commands.front().done(published), 1;
        // One command must not sink the others, so find it by halves.
        commit_all(commands.first(commands.size() / 2), turn);
        commit_all(commands.subspan(commands.size() / 2), turn);
        return commands.size();
    }
    if (changed) last_failure_.clear();
    done.commands.assign(std::make_move_iterator(commands.begin()), std::make_move_iterator(commands.end()));
    done.deadline = monotonic_now() + disk_patience;
    if (changed && importing_) {
        answer(std::move(done), "it waits behind an import");
    } else if (done.saving) {
        unanswered_.push_back(std::move(done));
        answer_what_is_due();
    } else {
        answer(std::move(done), {});
    }
    return commands.size();
}

/// Returns when the journal is on disk, or throws. For an emergency, or once one waits, it returns at once.
std::shared_ptr<StoreThread::Saving> RegistryThread::store_journal(bool insisted) {
    const std::vector<AnyChange>& journal = registry_.journal();
    if (held_) held_->insert(held_->end(), journal.begin(), journal.end());
    if (held_ || std::ranges::all_of(journal, is_transient)) return nullptr;
    insisted = insisted || importing_ || std::ranges::any_of(journal, is_of_an_emergency);
    std::shared_ptr<StoreThread::Saving> saving = store_.save(journal, insisted);
    if (insisted) return saving;
    const Nanos chores_turn = monotonic_now() + disk_patience;  // by then a full disk has said so
    while (!saving->is_over() && urgent_.empty() && (chores_.empty() || monotonic_now() < chores_turn)) await_ring();
    if (store_.insist(*saving) || !saving->failure()) return saving;
    throw Error(Fault::storage, "{}. Nothing was changed, and forwarding goes on; free some space there and try again",
                saving->failure()->what());
}

/// Puts the journal in force, or undoes it and throws Error.
void RegistryThread::publish(const std::function<void()>& store) {
    if (registry_.journal().empty() && !registry_.stale().runtime_config) return registry_.settle();
    const size_t changes = registry_.journal().size();
    registry_.record_history();
    bool raised = false;
    try {
        raised = publisher_.publish(store);
    } catch (...) {
        registry_.roll_back(0);
        registry_.settle();
        throw;
    }
    if (raised) dataplane_.protect_raised();
    totals_.changes += changes;
    update_totals();
    const std::lock_guard lock(observers_mutex_);
    for (const Observer& observer : observers_) observer(registry_, registry_.journal());
    registry_.settle();
}

void RegistryThread::answer_what_is_due() {
    for (; !unanswered_.empty(); unanswered_.pop_front()) {
        Unanswered& first = unanswered_.front();
        const bool is_over = first.saving->is_over();
        if (!is_over && monotonic_now() < first.deadline) return;
        const std::string why = !is_over                  ? "the disk is slow"
                                : first.saving->failure() ? first.saving->failure()->what()
                                                          : "";
        answer(std::move(first), why);
    }
}

void RegistryThread::answer(Unanswered done, const std::string& why_unstored) {
    const bool config_changed = done.config_changed;
    const auto tell = [all = std::make_shared<Unanswered>(std::move(done)), why_unstored](const rpc::Outcome&) {
        for (size_t i = 0; i < all->commands.size(); i++) {
            const Command& command = all->commands[i];
            if (!why_unstored.empty() && command.unstored && std::holds_alternative<Json>(all->outcomes[i]))
                command.unstored("the change is in force, but not stored yet: " + why_unstored);
            command.done(all->outcomes[i]);
        }
    };
    // Workers see users and groups at once, but bearers and settings only through the data plane's main thread.
    config_changed ? dataplane_.call("refresh", Json::object(), tell) : tell(Json());
}

void RegistryThread::update_totals() {
    totals_.users = registry_.all<User>().size();
    totals_.groups = registry_.all<Group>().size();
    totals_.bearers = registry_.all<Bearer>().size();
    totals_.bearers_down = static_cast<size_t>(std::ranges::count_if(registry_.all<Bearer>(), [](const auto& each) {
        return each.second->outcome().state >= Standing::State::unreachable;
    }));
    totals_.of_other_realms = registry_.accounts_of_other_realms();
    totals_.raised = registry_.raised().size();
    totals_.group_bytes = publisher_.group_bytes_used();
}

}  // namespace iops

// The connection that the other box makes to this one.
#include <poll.h>
#include <sys/eventfd.h>

#include <latch>

#include "common/text.hpp"
#include "control/standby/merge.hpp"
#include "control/standby/pair.hpp"

namespace iops::standby {
namespace {

/// A standby that falls further behind has to catch up afresh.
constexpr size_t most_waiting_changes = 500'000;
constexpr size_t most_named_refusals = 100;

/// The commits that wait to be sent.
struct Backlog {
    void add(const std::vector<AnyChange>& changes) {
        const std::lock_guard lock(mutex);
        if (waiting.empty()) since = monotonic_now();
        overflowed = overflowed || waiting.size() + changes.size() > most_waiting_changes;
        if (!overflowed) waiting.insert(waiting.end(), changes.begin(), changes.end());
        eventfd_write(doorbell.get(), 1);
    }
    Parcel take() {
        const std::lock_guard lock(mutex);
        eventfd_t count = 0;
        eventfd_read(doorbell.get(), &count);
        if (overflowed) throw Error(Fault::limit, "it fell over {} changes behind", most_waiting_changes);
        const Nanos lag = waiting.empty() ? 0 : monotonic_now() - since;
        return {std::exchange(waiting, {}), lag};
    }

    const Fd doorbell{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
    std::mutex mutex;
    std::vector<AnyChange> waiting;
    Nanos since = 0;
    bool overflowed = false;
};

bool is_news(const AnyChange& any) {
    const auto* lease = std::get_if<Change<Lease>>(&any);
    return !is_transient(any) && (lease == nullptr || !History::is_part(lease->subject()));
}

void await_receipt(Channel& channel) {
    const Json receipt = channel.read();
    if (receipt.contains("refused")) throw Error("it refuses our records: {}", quote(receipt.value("refused", "")));
}

}  // namespace

void Pair::serve(Channel& channel) {
    const Hello own = own_hello();
    const Hello theirs = exchange_hellos(channel, own);
    note_hello(theirs);
    while (!is_active_ || theirs.is_active) {
        send_parcel(channel, {});
        await_receipt(channel);
        tls_.wait(-1, 0, monotonic_now() + beat_period);
    }
    const uint64_t number = ++feeds_;
    try {
        channel.patience = state_patience;
        if (!own.seen.has_seen(theirs.seen)) merge(channel);
        feed(channel);
    } catch (const std::exception& error) {
        if (feeds_ == number) note_trouble(error.what(), dynamic_cast<const Absent*>(&error) != nullptr);
    }
}

void Pair::merge(Channel& channel) {
    const State theirs = receive_parcel(channel, *config_).changes;
    State ours;
    registry_thread_.between_commits([&] { ours = state_of(registry_thread_.registry()); });
    auto steps = plan_merge(ours, theirs);
    struct Tally {
        explicit Tally(size_t count) : unanswered(static_cast<ptrdiff_t>(count)) {}
        std::latch unanswered;
        std::atomic<size_t> stored = 0;
        tbb::concurrent_queue<std::string> refusals;
    };
    const auto tally = std::make_shared<Tally>(steps.size());
    std::vector<Command> commands;
    for (auto& step : steps) {
        const auto run = [step = std::move(step), tally](Registry& registry) {
            const size_t before = registry.journal().size();
            step(registry);
            tally->stored += std::ranges::any_of(std::span(registry.journal()).subspan(before), is_news) ? 1 : 0;
            return Json();
        };
        const auto done = [tally](const rpc::Outcome& outcome) {
            if (const auto* error = std::get_if<Error>(&outcome)) tally->refusals.emplace(error->what());
            tally->unanswered.count_down();
        };
        commands.push_back({run, done, {}, other_box_, true});
    }
    registry_thread_.submit(std::move(commands));
    tally->unanswered.wait();  // a later command can be answered first, while these wait for the disk
    registry_thread_.call({[](Registry& registry) { return registry.require_active(), Json(); }, {}});
    size_t refused = 0;
    for (std::string why; tally->refusals.try_pop(why);) {
        if (++refused <= most_named_refusals) on_news_("in the merge with the other box, " + why, false);
    }
    if (tally->stored + refused == 0) return;
    on_news_(
        fmt::format("took in {} changes that only the other box had, and refused {}", tally->stored.load(), refused),
        true);
}

void Pair::feed(Channel& channel) {
    const uint64_t number = feeds_;
    Backlog backlog;
    std::shared_ptr<void> observation;
    Parcel parcel;
    registry_thread_.between_commits([&] {
        parcel.changes = state_of(registry_thread_.registry());
        observation = registry_thread_.observe([&](const Registry&, const auto& changes) { backlog.add(changes); });
    });
    sort_by_row(parcel.changes);
    for (; feeds_ == number; parcel = backlog.take()) {
        const Nanos oldest = monotonic_now() - parcel.lag;
        std::unique_lock lock(mutex_);
        unconfirmed_since_ = oldest;
        lock.unlock();
        send_parcel(channel, parcel);
        await_receipt(channel);
        note_in_step(parcel.changes.empty() ? 0 : monotonic_now() - oldest);
        parcel = {};
        channel.patience = parcel_patience;
        tls_.wait(backlog.doorbell.get(), POLLIN, monotonic_now() + beat_period);
    }
}

}  // namespace iops::standby

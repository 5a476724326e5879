#include "control/standby/pair.hpp"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include "common/config/reload.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/standby/merge.hpp"

namespace iops::standby {
namespace {

constexpr Nanos beat_period = 200 * millisecond;
/// For the other box to take in all that this one holds, and for an ordinary parcel.
constexpr Nanos state_patience = 60 * second, parcel_patience = 10 * second;
constexpr Nanos lag_worth_a_warning = 2 * second;
constexpr size_t most_connections = 8;
/// A standby that falls further behind has to catch up afresh.
constexpr size_t most_waiting_changes = 500'000;

bool is_each_boxs_own(const std::string& key) {
    if (is_among(key, {"run_dir", "state_dir", "standby", "metrics", "web", "dataplane.cores", "dataplane.simd",
                       "dataplane.idle", "sip.tls_dir"}))
        return true;
    return is_among(key, {"sgi", "mb2u"}) &&
           is_among(key.substr(key.find('.') + 1),
                    {"interface", "device", "host_tap", "addresses", "mac", "queues", "checksum_offload"});
}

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

Pair::Pair(Ref<Config> config, const StandbyConfig& link, bool is_active, RegistryThread& registry_thread,
           OnNews on_news)
    : config_(std::move(config)),
      link_(link),
      is_active_(is_active),
      registry_thread_(registry_thread),
      on_news_(std::move(on_news)),
      tls_(read_secret(link.key_file, "standby.key_file", least_key_characters)),
      listener_(listen_at(link.listen)),
      accepting_([this] { accept_all(); }),
      following_([this] { follow_always(); }) {}

Pair::~Pair() {
    tls_.cancel();
    accepting_.join();
    following_.join();
}

Hello Pair::own_hello() {
    Hello hello{is_active_, {}, config_->values};
    registry_thread_.between_commits([&] { hello.seen = history_of(registry_thread_.registry()); });
    return hello;
}

void Pair::accept_all() try {
    std::list<std::future<void>> served;
    while (true) {
        if (!tls_.wait(listener_.get(), POLLIN, monotonic_now() + second)) continue;
        Fd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
        served.remove_if(
            [](const auto& each) { return each.wait_for(std::chrono::seconds(0)) == std::future_status::ready; });
        if (!socket || served.size() == most_connections) continue;
        // What goes wrong before the hello may be a stranger's doing. If it is the other box's, we meet it too when we
        // connect there.
        served.push_back(std::async(std::launch::async, [this, socket = std::move(socket)]() mutable {
            Channel channel = Channel::accept(tls_, std::move(socket));
            serve(channel);
        }));
    }
} catch (const Absent&) {
    return;  // cancelled
}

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
    const auto stored = std::make_shared<std::atomic<size_t>>();
    const auto refusals = std::make_shared<std::atomic<size_t>>();
    std::vector<Command> commands;
    for (auto& step : plan_merge(ours, theirs)) {
        const auto run = [step = std::move(step), stored](Registry& registry) {
            const size_t before = registry.journal().size();
            step(registry);
            *stored += std::ranges::any_of(std::span(registry.journal()).subspan(before), is_news) ? 1 : 0;
            return Json();
        };
        const auto done = [refusals](const rpc::Outcome& outcome) {
            constexpr size_t most_logged = 10;
            if (const auto* error = std::get_if<Error>(&outcome); error != nullptr && ++*refusals <= most_logged)
                log::warning("a record of the other box cannot be merged: {}", error->what());
        };
        commands.push_back({run, done, {}, other_box_, true});
    }
    registry_thread_.submit(std::move(commands));
    registry_thread_.call({[](Registry& registry) { return registry.require_active(), Json(); }, {}});
    if (*stored + *refusals == 0) return;
    on_news_(
        fmt::format("took in {} changes that only the other box had, and refused {}", stored->load(), refusals->load()),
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

void Pair::follow_always() try {
    // The other box closes its end whenever its role changes, so at first it is worth trying again at once.
    for (Nanos pause = 0; true; pause = std::min(pause + pause / 2 + 5 * millisecond, beat_period)) {
        tls_.wait(-1, 0, monotonic_now() + pause);
        try {
            Channel channel = Channel::connect(tls_, link_.peer);
            follow(channel);
        } catch (const std::exception& error) {
            const bool is_absence = dynamic_cast<const Absent*>(&error) != nullptr;
            const View before = view();
            if (before.peer_is_active) pause = 0;
            if (!is_absence || (is_active_ && before.in_step)) pause = beat_period;
            if (is_active_ && before.in_step) continue;  // the connection that feeds the standby knows better
            note_trouble(error.what(), is_absence);
        }
    }
} catch (const Absent&) {
    return;  // cancelled
}

void Pair::follow(Channel& channel) {
    const Hello own = own_hello();
    const Hello theirs = exchange_hellos(channel, own);
    note_hello(theirs);
    const bool copies = theirs.is_active && !is_active_;
    const Nanos usual_patience = std::exchange(channel.patience, copies ? state_patience : channel.patience);
    if (copies && !theirs.seen.has_seen(own.seen)) {
        Parcel offer;
        registry_thread_.between_commits([&] { offer.changes = state_of(registry_thread_.registry()); });
        sort_by_row(offer.changes);
        send_parcel(channel, offer);
    }
    for (bool is_first = true; true; is_first = false) {
        const Parcel parcel = receive_parcel(channel, *config_);
        try {
            if (copies && is_first)
                apply([&](Registry& registry) { mirror_all(registry, parcel.changes, other_box_); });
            if (copies && !is_first && !parcel.changes.empty()) {
                apply([&](Registry& registry) {
                    for (const AnyChange& change : parcel.changes) registry.mirror(change);
                });
            }
        } catch (const Error& error) {
            channel.write({{"refused", error.what()}});
            channel.flush();
            throw Error(error.fault(), "its records cannot be used here: {}", error.what());
        }
        copies ? note_in_step(parcel.lag) : note_hello(theirs);
        channel.patience = usual_patience;
        channel.write(Json::object());
        channel.flush();
    }
}

void Pair::apply(const std::function<void(Registry&)>& change) {
    const auto run = [&](Registry& registry) {
        if (!registry.is_standby()) throw Error("this box has become active");
        return change(registry), Json();
    };
    registry_thread_.call({run, {}, {}, nullptr, true}, true);
}

void Pair::note_hello(const Hello& theirs) {
    std::vector<std::string> differences = differing_keys(config_->values, theirs.values);
    std::erase_if(differences, [&](const std::string& key) {
        const auto is_table = [&](const ConfigValues& values) {
            return values.contains(key) && values.at(key) == "{}";
        };
        return is_each_boxs_own(key) || (key != "sip" && (is_table(config_->values) || is_table(theirs.values)));
    });
    const std::lock_guard lock(mutex_);
    view_.peer_is_active = theirs.is_active;
    view_.differences = std::move(differences);
    if (theirs.is_active == is_active_) view_.trouble.clear();
}

void Pair::note_in_step(Nanos lag) {
    std::unique_lock lock(mutex_);
    const bool is_new = !std::exchange(view_.in_step, true);
    view_.peer_is_active = !is_active_;
    view_.in_step_at = monotonic_now();
    view_.lag = lag;
    view_.trouble.clear();
    unconfirmed_since_ = 0;
    lock.unlock();
    if (is_new) on_news_(is_active_ ? "the standby has caught up" : "caught up with the active box", false);
}

void Pair::note_trouble(const std::string& text, bool is_absence) {
    std::unique_lock lock(mutex_);
    const bool was_in_step = std::exchange(view_.in_step, false);
    view_.peer_is_active.reset();
    // That a box has gone must not hide why it was refused.
    if (!is_absence) refused_at_ = monotonic_now();
    if (!is_absence || view_.trouble.empty() || monotonic_now() - refused_at_ > parcel_patience) view_.trouble = text;
    unconfirmed_since_ = 0;
    lock.unlock();
    if (was_in_step) on_news_("lost the other box: " + text, false);
}

Pair::View Pair::view() const {
    const std::lock_guard lock(mutex_);
    View view = view_;
    const Nanos now = monotonic_now();
    if (!view.in_step) view.lag = now - (view.in_step_at != 0 ? view.in_step_at : started_);
    if (unconfirmed_since_ != 0) view.lag = std::max(view.lag, now - unconfirmed_since_);
    if (!is_active_ && view.in_step) view.lag = std::max(view.lag, now - view.in_step_at - 2 * beat_period);
    return view;
}

Findings Pair::findings() const {
    const View now = view();
    const std::string peer = link_.peer.text();
    const std::string look = "iopsctl status  # on the other box";
    const std::string why = !now.trouble.empty() ? now.trouble
                            : now.peer_is_active ? "it is catching up"
                                                 : "there is no contact yet";
    Findings found;
    if (now.peer_is_active == is_active_) {
        found.push_back({!is_active_, "role",
                         is_active_ ? fmt::format("this box and the one at {} are both active", peer)
                                    : fmt::format("neither this box nor the one at {} is active", peer),
                         "systemctl status keepalived  # on both boxes"});
    } else if (!now.in_step) {
        found.push_back({!is_active_, "role",
                         is_active_
                             ? fmt::format("the standby at {} is not following: {}", peer, why)
                             : fmt::format("this box is a standby, and is not following the one at {}: {}", peer, why),
                         look});
    } else if (now.lag > lag_worth_a_warning) {
        found.warning("role", fmt::format("the standby is over {} behind", format_period(lag_worth_a_warning)), look);
    }
    if (!now.differences.empty()) {
        found.warning("configuration",
                      fmt::format("the configuration of the box at {} differs in {}", peer,
                                  printable(join(now.differences, ", "))),
                      "editor " + config_->path + "  # then, on that box: iopsctl reload");
    }
    return found;
}

Json Pair::status_of(const View& now, const StandbyConfig& link) {
    return {{"peer", link.peer.text()},
            {"peer_role", now.peer_is_active ? Json(*now.peer_is_active ? "active" : "standby") : Json()},
            {"in_step", now.in_step},
            {"lag_seconds", in_seconds(now.lag)},
            {"trouble", now.trouble.empty() ? Json() : Json(now.trouble)},
            {"differences", now.differences}};
}

}  // namespace iops::standby

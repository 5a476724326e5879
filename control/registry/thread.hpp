// The one thread that changes the registry, the store and the table. Everything else sends it commands.
#pragma once

#include <tbb/concurrent_queue.h>

#include <deque>
#include <future>
#include <list>

#include "common/rpc/message.hpp"
#include "control/registry/publisher.hpp"
#include "control/registry/store_thread.hpp"

namespace iops {

class DataplaneLink;

struct Command {
    /// All of it takes effect, or, if it throws, none. It may be run again, when a commit that it shared fails.
    std::function<Json(Registry&)> run;
    /// Called once, when the change is on disk and in force, or has been refused. Not on the sender's thread.
    std::function<void(const rpc::Outcome&)> done;
    /// An emergency does not wait long for the disk, and nor does what shares its commit. This is called before `done`,
    /// with the cause, when the change is in force but not stored yet.
    std::function<void(const std::string&)> unstored{};
    Ref<Actor> by{};
    bool insisted = false;  ///< like an emergency, it takes effect whatever the disk does
};

/// Many rows that take effect together or not at all, and that urgent commands need not wait for.
struct Import {
    size_t rows = 0;
    /// It is called twice for each row, first on a copy of the registry.
    std::function<void(Registry&, size_t row)> put;
    Command end;  ///< what runs after the last row
};

class RegistryThread {
public:
    /// Called on the registry's thread after each commit, with the registry as it then is.
    using Observer = std::function<void(const Registry&, const std::vector<AnyChange>&)>;
    struct Totals {
        std::atomic<size_t> users, groups, bearers, bearers_down, raised, changes, group_bytes, of_other_realms;
    };

    /// Loads the store and brings the table into line with it. Throws Error.
    RegistryThread(const Config& config, DataplaneLink& dataplane, bool forwarding = true);
    RegistryThread(const RegistryThread&) = delete;
    RegistryThread& operator=(const RegistryThread&) = delete;
    ~RegistryThread() { stop(); }

    /// Runs `work` between two commits, and returns or throws when it has. Every command waits meanwhile.
    void between_commits(const std::function<void()>& work);
    // These two only before `start`, or in `between_commits`.
    [[nodiscard]] const Registry& registry() const { return registry_; }
    /// The observer is called until the result is released, which waits for a call that is under way.
    [[nodiscard]] std::shared_ptr<void> observe(Observer observer);
    void start();
    /// Finishes what is queued.
    void stop();

    /// Commands run in the order sent, but `urgent` ones go ahead of all others.
    void submit(std::vector<Command> commands, bool urgent = false);
    void submit(Command command, bool urgent = false);
    void submit(Import import);
    /// Submits it, and waits for its outcome. Throws Error.
    Json call(Command command, bool urgent = false);
    /// Has the registry's thread look for users and overlaps whose time is up.
    void tick() { doorbell_.try_push(true); }

    [[nodiscard]] const Totals& totals() const { return totals_; }
    [[nodiscard]] uint64_t table_bytes() const { return publisher_.table_bytes(); }
    /// Why some changes are in force but not stored, or nothing.
    [[nodiscard]] std::string store_trouble() const { return store_.trouble(); }

private:
    /// Commands that are in force, and their outcomes.
    struct Unanswered {
        std::vector<Command> commands;
        std::vector<rpc::Outcome> outcomes;
        std::shared_ptr<StoreThread::Saving> saving;  ///< null: there was nothing to store
        bool config_changed = false;
        Nanos deadline = 0;
    };
    enum class Turn { urgent, ordinary };

    void run();
    void await_ring();
    bool run_queued();
    bool run_urgent();
    void commit_all(std::span<Command> commands, Turn turn);
    size_t commit(std::span<Command> commands, Turn turn);
    std::shared_ptr<StoreThread::Saving> store_journal(bool insisted = false);
    void publish(const std::function<void()>& store);
    void answer_what_is_due();
    void answer(Unanswered done, const std::string& why_unstored);
    void update_totals();
    // These three are in import.cpp.
    void run_import(Import import);
    void rehearse(const Import& import, Registry& copy);
    void apply(const Import& import, Unanswered& result);

    DataplaneLink& dataplane_;
    tbb::concurrent_bounded_queue<bool> doorbell_;  ///< false: stop
    Registry registry_;
    StoreThread store_;
    Publisher publisher_;
    std::mutex observers_mutex_;
    std::list<Observer> observers_;
    tbb::concurrent_queue<std::packaged_task<void()>> chores_;
    Totals totals_{};
    std::string last_failure_;
    tbb::concurrent_queue<std::vector<Command>> urgent_;
    tbb::concurrent_queue<std::variant<std::vector<Command>, Import>> ordinary_;
    std::deque<Unanswered> unanswered_;
    /// While an import takes effect: all the changes since it began, which are stored together at its end.
    std::optional<std::vector<AnyChange>> held_;
    bool importing_ = false;  ///< until those are stored
    std::future<void> disposal_;
    bool stopping_ = false;
    std::thread thread_;
};

}  // namespace iops

// The one thread that changes the registry, the store and the table. Everything else sends it commands.
#pragma once

#include <tbb/concurrent_queue.h>

#include <thread>

#include "common/rpc/message.hpp"
#include "control/registry/publisher.hpp"
#include "control/registry/store.hpp"

namespace iops {

class DataplaneLink;

struct Command {
    /// All of it takes effect, or, if it throws, none. It may be run again, when a commit that it shared fails.
    std::function<Json(Registry&)> run;
    /// Called once, when the change is on disk and in force, or has been refused. Not on the sender's thread.
    std::function<void(const rpc::Outcome&)> done;
};

class RegistryThread {
public:
    /// Called on the registry's thread after each commit, with the registry as it then is.
    using Observer = std::function<void(const Registry&, const std::vector<AnyChange>&)>;
    struct Totals {
        std::atomic<size_t> users, groups, bearers, bearers_down, raised, changes, group_bytes;
    };

    /// Loads the store and brings the table into line with it. Throws Error.
    RegistryThread(const Config& config, DataplaneLink& dataplane);
    RegistryThread(const RegistryThread&) = delete;
    RegistryThread& operator=(const RegistryThread&) = delete;
    ~RegistryThread() { stop(); }

    // These two only before `start`.
    [[nodiscard]] const Registry& registry() const { return registry_; }
    void observe(Observer observer) { observers_.push_back(std::move(observer)); }
    void start();
    /// Finishes what is queued.
    void stop();

    /// Commands run in the order sent, but `urgent` ones go ahead of all others.
    void submit(std::vector<Command> commands, bool urgent = false);
    void submit(Command command, bool urgent = false);
    /// Has the registry's thread look for users and overlaps whose time is up.
    void tick() { doorbell_.try_push(true); }

    [[nodiscard]] const Totals& totals() const { return totals_; }
    [[nodiscard]] uint64_t table_bytes() const { return publisher_.table_bytes(); }

private:
    void run();
    bool run_queued();
    void commit(std::span<Command> commands);
    void update_totals();

    DataplaneLink& dataplane_;
    Registry registry_;
    Store store_;
    Publisher publisher_;
    std::vector<Observer> observers_;
    Totals totals_{};
    std::string last_failure_;
    tbb::concurrent_queue<std::vector<Command>> urgent_;
    tbb::concurrent_queue<std::vector<Command>> ordinary_;
    tbb::concurrent_bounded_queue<bool> doorbell_;  ///< false: stop
    std::thread thread_;
};

}  // namespace iops

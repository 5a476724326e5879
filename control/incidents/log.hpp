// The incident log: what happened, when, and who did it. It has a thread of its own, so no change waits for it.
#pragma once

#include <condition_variable>

#include "control/incidents/file.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class IncidentLog {
public:
    using Done = std::function<void(const rpc::Outcome&)>;

    IncidentLog(const std::string& directory, RegistryThread& registry_thread);
    IncidentLog(const IncidentLog&) = delete;
    IncidentLog& operator=(const IncidentLog&) = delete;
    /// Writes what still waits.
    ~IncidentLog();

    // For any thread.
    void add(Incident incident);
    /// `done` runs on the log's thread, and has all that was added before.
    void read(Json params, Done done);
    /// Why entries are not reaching the disk, or nothing.
    [[nodiscard]] std::string trouble() const;

private:
    using Item = std::variant<AnyChange, Incident>;

    void push(const Moment& moment, Item item);
    void run();
    void write(const std::vector<std::pair<Moment, Item>>& items, uint64_t lost, const Moment& now);
    void watch_clock(const Moment& moment);

    const std::string path_;
    // The thread's own.
    std::optional<IncidentFile> file_;
    std::vector<std::pair<Moment, Incident>> unwritten_;
    Moment last_ = Moment::now();

    mutable std::mutex mutex_;
    std::condition_variable wake_;
    std::vector<std::pair<Moment, Item>> waiting_;
    size_t backlog_ = 0;  ///< the size of `unwritten_`
    uint64_t lost_ = 0;
    std::vector<std::pair<Json, Done>> readers_;
    std::string trouble_;
    bool stopping_ = false;
    std::thread thread_;
    std::shared_ptr<void> observation_;
};

}  // namespace iops

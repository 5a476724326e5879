// Writes to the store on a thread of its own, so that a slow or failing disk need not hold up an emergency.
#pragma once

#include <condition_variable>
#include <thread>

#include "common/error.hpp"
#include "control/registry/store.hpp"

namespace iops {

class StoreThread {
public:
    /// One commit on its way to the disk.
    class Saving {
    public:
        [[nodiscard]] bool is_over() const { return over_.load(std::memory_order_acquire); }
        /// Only once it is over.
        [[nodiscard]] const std::optional<Error>& failure() const { return failure_; }

    private:
        friend StoreThread;
        std::vector<AnyChange> changes_;
        bool insisted_ = false;
        std::optional<Error> failure_;
        std::atomic<bool> over_ = false;
    };

    /// Loads the registry as Store does. `ring` is called, on this thread, whenever a Saving is over.
    StoreThread(const std::string& directory, Registry& registry, std::function<void()> ring);
    StoreThread(const StoreThread&) = delete;
    StoreThread& operator=(const StoreThread&) = delete;
    /// Tries once more to store what it holds.
    ~StoreThread();

    /// Changes that are `insisted` on are in force whatever the disk does. They are tried again until they are stored.
    std::shared_ptr<Saving> save(std::vector<AnyChange> changes, bool insisted);
    /// False if it is too late for that, because it is over.
    bool insist(Saving& saving);
    /// Why some changes that are in force are not stored. Empty if all are, or will be in a moment.
    [[nodiscard]] std::string trouble() const;
    /// Throws Error unless the disk works and has room for that much more.
    void require_room(uint64_t bytes) const;

private:
    void run();
    std::optional<Error> write(const std::vector<std::shared_ptr<Saving>>& savings);
    void keep_for_later(const std::vector<AnyChange>& changes);

    std::string directory_;
    Store store_;
    std::function<void()> ring_;
    std::map<int64_t, AnyChange> unstored_;  ///< by row, so that it cannot outgrow the registry. The thread's own.

    mutable std::mutex mutex_;
    std::condition_variable wake_;
    std::vector<std::shared_ptr<Saving>> queued_;
    std::string trouble_;
    Nanos writing_since_ = 0;
    bool stopping_ = false;
    std::thread thread_;
};

}  // namespace iops

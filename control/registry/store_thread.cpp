#include "control/registry/store_thread.hpp"

#include <sys/statvfs.h>

#include "common/log.hpp"

namespace iops {

StoreThread::StoreThread(const std::string& directory, Registry& registry, std::function<void()> ring)
    : directory_(directory), store_(directory, registry), ring_(std::move(ring)), thread_([this] { run(); }) {}

StoreThread::~StoreThread() {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    wake_.notify_one();
    thread_.join();
    if (!unstored_.empty()) log::error("{} changes were never stored: {}", unstored_.size(), trouble_);
}

std::shared_ptr<StoreThread::Saving> StoreThread::save(std::vector<AnyChange> changes, bool insisted) {
    auto saving = std::make_shared<Saving>();
    saving->changes_ = std::move(changes);
    saving->insisted_ = insisted;
    const std::lock_guard lock(mutex_);
    queued_.push_back(saving);
    wake_.notify_one();
    return saving;
}

bool StoreThread::insist(Saving& saving) {
    const std::lock_guard lock(mutex_);
    if (saving.is_over()) return false;
    return saving.insisted_ = true;
}

std::string StoreThread::trouble() const {
    constexpr Nanos too_long = 20 * second;
    const std::lock_guard lock(mutex_);
    const bool hangs = writing_since_ != 0 && monotonic_now() - writing_since_ > too_long;
    return hangs ? "the disk of " + directory_ + " does not answer" : trouble_;
}

void StoreThread::require_room(uint64_t bytes) const {
    if (const std::string cause = trouble(); !cause.empty()) throw Error(Fault::storage, "{}", cause);
    struct statvfs disk {};
    if (statvfs(directory_.c_str(), &disk) == 0 && uint64_t{disk.f_bavail} * disk.f_frsize < bytes)
        throw Error(Fault::storage, "the disk of {} is too full: this needs {} MB there", directory_,
                    1 + (bytes >> 20U));
}

void StoreThread::run() {
    std::unique_lock lock(mutex_);
    const auto has_work = [&] { return stopping_ || !queued_.empty(); };
    for (Nanos took = 0; true;) {
        if (unstored_.empty()) {
            wake_.wait(lock, has_work);
        } else {
            wake_.wait_for(lock, std::chrono::nanoseconds(second + 4 * took), has_work);
        }
        const bool is_last = stopping_;
        const std::vector<std::shared_ptr<Saving>> savings = std::exchange(queued_, {});
        writing_since_ = monotonic_now();
        lock.unlock();
        const std::optional<Error> failure = write(savings);
        lock.lock();
        took = monotonic_now() - std::exchange(writing_since_, 0);
        const bool some_stay =
            !unstored_.empty() || std::ranges::any_of(savings, [](const auto& each) { return each->insisted_; });
        trouble_ = failure && some_stay ? failure->what() : "";
        for (const auto& saving : savings) {
            saving->failure_ = failure;
            saving->over_.store(true, std::memory_order_release);
        }
        lock.unlock();
        ring_();
        for (const auto& saving : savings) {
            if (failure && saving->insisted_) keep_for_later(saving->changes_);
            saving->changes_ = {};
        }
        if (is_last) return;
        lock.lock();
    }
}

std::optional<Error> StoreThread::write(const std::vector<std::shared_ptr<Saving>>& savings) {
    try {
        store_.save([&](const Store::Write& write) {
            for (const auto& [row, change] : unstored_) write(change);
            for (const auto& saving : savings) std::ranges::for_each(saving->changes_, write);
        });
    } catch (const Error& error) {
        return error;
    }
    unstored_.clear();
    return std::nullopt;
}

void StoreThread::keep_for_later(const std::vector<AnyChange>& changes) {
    const auto keep = [&]<class T>(const Change<T>& change) {
        if (change.transient) return;
        if (change.before) unstored_[change.before->row] = Change<T>{change.before, nullptr};
        if (change.after) unstored_[change.after->row] = Change<T>{nullptr, change.after};
    };
    for (const AnyChange& any : changes) std::visit(keep, any);
}

}  // namespace iops

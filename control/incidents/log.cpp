#include "control/incidents/log.hpp"

namespace iops {
namespace {

/// Entries that wait together share one write, which leaves the disk to the store for the rest of the time.
constexpr std::chrono::milliseconds write_period{250};
/// Past this only changes of priority may wait, and as many again.
constexpr size_t most_waiting = 50'000;
constexpr Nanos least_jump = 2 * second;

bool is_of_priority(const std::variant<AnyChange, Incident>& item) {
    const auto* user = std::get_if<Change<User>>(std::get_if<AnyChange>(&item));
    return user != nullptr && priority_of(user->before) != priority_of(user->after);
}

}  // namespace

IncidentLog::IncidentLog(const std::string& directory, RegistryThread& registry_thread)
    : path_(directory + "/log.db"), thread_([this] { run(); }) {
    observation_ = registry_thread.observe([this](const Registry&, const std::vector<AnyChange>& changes) {
        const std::lock_guard lock(mutex_);
        const Moment moment = Moment::now();
        for (const AnyChange& any : changes) {
            if (may_be_incident(any)) push(moment, any);
        }
    });
}

IncidentLog::~IncidentLog() {
    observation_.reset();
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    wake_.notify_one();
    thread_.join();
}

void IncidentLog::add(Incident incident) {
    const std::lock_guard lock(mutex_);
    push(Moment::now(), std::move(incident));
}

void IncidentLog::push(const Moment& moment, Item item) {
    if (waiting_.size() + backlog_ < (is_of_priority(item) ? 2 : 1) * most_waiting) {
        waiting_.emplace_back(moment, std::move(item));
    } else {
        lost_++;
    }
}

void IncidentLog::read(Json params, Done done) {
    const std::lock_guard lock(mutex_);
    readers_.emplace_back(std::move(params), std::move(done));
    wake_.notify_one();
}

std::string IncidentLog::trouble() const {
    const std::lock_guard lock(mutex_);
    return trouble_;
}

void IncidentLog::run() {
    std::unique_lock lock(mutex_);
    for (bool is_last = false; !is_last;) {
        wake_.wait_for(lock, trouble_.empty() ? write_period : 8 * write_period,
                       [&] { return stopping_ || !readers_.empty(); });
        is_last = stopping_;
        const auto items = std::exchange(waiting_, {});
        const auto readers = std::exchange(readers_, {});
        const uint64_t lost = trouble_.empty() ? std::exchange(lost_, 0) : 0;
        const Moment taken = Moment::now();
        lock.unlock();
        const rpc::Outcome written = rpc::attempt([&] { return write(items, lost, taken), Json(); });
        for (const auto& [params, done] : readers)
            done(file_ ? rpc::attempt([this, &asked = params] { return file_->read(asked); }) : written);
        lock.lock();
        backlog_ = unwritten_.size();
        trouble_ = std::holds_alternative<Error>(written) ? std::get<Error>(written).what() : "";
    }
}

void IncidentLog::write(const std::vector<std::pair<Moment, Item>>& items, uint64_t lost, const Moment& now) {
    for (const auto& [moment, item] : items) {
        watch_clock(moment);
        std::vector<Incident> incidents;
        const auto* change = std::get_if<AnyChange>(&item);
        change != nullptr ? add_incidents(*change, incidents) : incidents.push_back(std::get<Incident>(item));
        for (Incident& incident : incidents) unwritten_.emplace_back(moment, std::move(incident));
    }
    watch_clock(now);
    if (lost != 0) unwritten_.push_back({now, {"log", fmt::format("{} entries came too fast for the disk", lost)}});
    if (!file_) file_.emplace(path_);
    if (!unwritten_.empty()) file_->append(unwritten_);
    unwritten_ = {};
}

void IncidentLog::watch_clock(const Moment& moment) {
    const Moment before = std::exchange(last_, moment);
    const Nanos jump = (moment.wall - before.wall) - (moment.monotonic - before.monotonic);
    if (std::abs(jump) < least_jump) return;
    unwritten_.push_back({moment,
                          {"clock", fmt::format("the clock was set {} by {} s", jump > 0 ? "forward" : "back",
                                                (std::abs(jump) + second / 2) / second)}});
}

}  // namespace iops

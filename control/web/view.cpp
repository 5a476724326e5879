#include "control/web/view.hpp"

#include "common/rates.hpp"
#include "common/rpc/message.hpp"
#include "common/text.hpp"

namespace iops::web {
namespace {

constexpr size_t most_samples = 900;  ///< one a second
constexpr size_t most_rows = 50, most_raised = 24, most_searches = 64;
constexpr Nanos socket_patience = 3 * second, longest_kept = 3 * second;

}  // namespace

View::View(std::string socket_path) : socket_path_(std::move(socket_path)), thread_([this] { sample_always(); }) {}

View::~View() {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    wake_.notify_one();
    thread_.join();
}

Json View::call(const std::string& method, const Json& params) {
    try {
        if (!client_) client_.emplace(socket_path_, "iops-control", socket_patience);
        return client_->call(method, params);
    } catch (const Error&) {
        client_.reset();
        throw;
    }
}

std::string View::shared(const std::string& key, Nanos lifetime, const std::function<Json()>& make) {
    const Nanos start = monotonic_now();
    std::erase_if(cache_, [&](const auto& each) { return each.second.until <= start; });
    if (const auto found = cache_.find(key); found != cache_.end()) return found->second.text;
    if (cache_.size() > most_searches) throw Error(Fault::limit, "the limit is {} searches at a time", most_searches);
    std::string text = to_line(make());
    // A search that is slow is kept longer, so that it takes a tenth of the registry's time. The lifetime starts now,
    // so that the pages which queued behind a data plane that hangs do not each wait for it again.
    const Nanos end = monotonic_now();
    const Nanos kept = key.empty() ? lifetime : std::clamp(10 * (end - start), lifetime, longest_kept);
    return cache_.emplace(key, Cached{end + kept, std::move(text)}).first->second.text;
}

std::string View::state() {
    return shared("", 300 * millisecond, [&] {
        Json status = call("status");
        const bool has_dataplane = !status["dataplane"].is_null();
        Json state = {{"status", std::move(status)},
                      {"raised", raised()},
                      {"groups", groups(has_dataplane)},
                      {"bearers", call("bearer.list", {{"limit", most_rows}})}};
        const rpc::Outcome log = rpc::attempt([&] { return call("log", {{"last", most_rows}}); });
        state["log"] = log.index() == 0 ? std::get<Json>(log) : Json::array();  // `status` says why
        return state;
    });
}

Json View::raised() {
    Json users = call("user.raised", {{"limit", most_raised}});
    for (Json& user : users) {
        const rpc::Outcome last = rpc::attempt([&] {
            return call("log", {{"user", user["id"]}, {"event", "priority"}, {"last", 1}});
        });
        const auto* entries = std::get_if<Json>(&last);
        user["since"] = entries != nullptr && !entries->empty() ? entries->front() : Json();
    }
    return users;
}

/// Those that someone talks in, and then the first of the others.
Json View::groups(bool has_dataplane) {
    std::map<std::string, Json> by_id;
    for (Json& group : call("group.list", {{"limit", most_rows}})) by_id[group["id"]] = group;
    const rpc::Outcome talking = rpc::attempt([&] { return has_dataplane ? call("group.talking") : Json(); });
    for (const Json& group : talking.index() == 0 ? std::get<Json>(talking) : Json()) {
        if (by_id.size() < 2 * most_rows || by_id.contains(group["id"])) by_id[group["id"]] = group;
    }
    Json list = Json::array();
    for (auto& [id, group] : by_id) list.push_back(std::move(group));
    return list;
}

std::string View::users(const std::string& search) {
    constexpr size_t longest_search = 255;
    if (search.size() > longest_search) throw Error("a search has {} bytes at most", longest_search);
    return shared("?" + search, 300 * millisecond, [&] {
        Json found = {{"users", Json::array()}, {"next", ""}};
        while (!found["next"].is_null() && found["users"].size() < most_rows) {
            Json part =
                call("user.search",
                     {{"text", search}, {"after", found["next"]}, {"limit", most_rows - found["users"].size()}});
            found["users"].insert(found["users"].end(), part["users"].begin(), part["users"].end());
            found["next"] = part["next"];
        }
        return found;
    });
}

std::string View::history(uint64_t after) {
    const std::lock_guard lock(mutex_);
    // A number from before our restart gets them all.
    const auto count =
        static_cast<ptrdiff_t>(std::min<uint64_t>(after > sampled_ ? sampled_ : sampled_ - after, samples_.size()));
    return fmt::format(R"({{"last":{},"samples":[{}]}})", sampled_,
                       join({samples_.end() - count, samples_.end()}, ","));
}

void View::sample_always() {
    std::optional<rpc::Client> client;
    Json before;
    Nanos before_at = 0;
    std::unique_lock lock(mutex_);
    for (auto due = std::chrono::steady_clock::now(); !wake_.wait_until(lock, due, [&] { return stopping_; });
         due += std::chrono::seconds(1)) {
        lock.unlock();
        const rpc::Outcome stats = rpc::attempt([&] {
            if (!client) client.emplace(socket_path_, "iops-control", 900 * millisecond);
            return client->call("stats", {{"since_start", true}});
        });
        const Nanos now = monotonic_now();
        Json after = stats.index() == 0 ? std::get<Json>(stats) : Json();
        if (after.is_null()) client.reset();
        Json sample;  // null leaves a gap in the plots
        if (!before.is_null() && !after.is_null()) {
            sample = rates_between(before, after, now - before_at);
            sample["refused"] = 0;
            for (const Json& drop : sample["drops"])
                sample["refused"] = sample["refused"].get<int64_t>() + drop["rate"].get<int64_t>();
            sample.erase("drops");
        }
        before = std::move(after);
        before_at = now;
        lock.lock();
        samples_.push_back(to_line(sample));
        sampled_++;
        if (samples_.size() > most_samples) samples_.pop_front();
    }
}

}  // namespace iops::web

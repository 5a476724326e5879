// What the page shows, as JSON. It is a client of the control socket like any other, and only reads.
#pragma once

#include <condition_variable>
#include <deque>
#include <map>
#include <thread>

#include "common/rpc/client.hpp"

namespace iops::web {

/// Its methods are for one thread, and throw Error. All open pages share each answer for a moment.
class View {
public:
    explicit View(std::string socket_path);
    View(const View&) = delete;
    View& operator=(const View&) = delete;
    ~View();

    std::string state();
    std::string users(const std::string& search);
    /// The samples after that one.
    std::string history(uint64_t after);

private:
    struct Cached {
        Nanos until = 0;
        std::string text;
    };

    Json call(const std::string& method, const Json& params = Json::object());
    std::string shared(const std::string& key, Nanos lifetime, const std::function<Json()>& make);
    Json raised();
    Json groups(bool has_dataplane);
    void sample_always();

    const std::string socket_path_;
    std::optional<rpc::Client> client_;
    std::map<std::string, Cached> cache_;

    std::mutex mutex_;
    std::condition_variable wake_;
    std::deque<std::string> samples_;
    uint64_t sampled_ = 0;
    bool stopping_ = false;
    std::thread thread_;
};

}  // namespace iops::web

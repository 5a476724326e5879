// Calls to the data plane's socket, on a thread of their own, so that a stuck data plane holds up nothing else.
#pragma once

#include <tbb/concurrent_queue.h>

#include <thread>

#include "common/clock.hpp"
#include "common/rpc/message.hpp"

namespace iops {

class DataplaneLink {
public:
    using Done = std::function<void(const rpc::Outcome&)>;

    explicit DataplaneLink(std::string socket_path);
    DataplaneLink(const DataplaneLink&) = delete;
    DataplaneLink& operator=(const DataplaneLink&) = delete;
    ~DataplaneLink() { stop(); }

    /// `done` runs on the link's thread.
    void call(std::string method, Json params, Done done);
    /// Waits for the answer on the caller's thread.
    rpc::Outcome call_now(const std::string& method, const Json& params = Json::object());
    /// Has the ports protect those whom the table now shows in priority state. It waits only a moment for that.
    void protect_raised() const;
    /// Finishes the calls that are queued.
    void stop();

private:
    std::string socket_path_;
    std::atomic<Nanos> silent_until_ = 0;
    tbb::concurrent_bounded_queue<std::function<void()>> calls_;
    std::thread thread_;
};

}  // namespace iops

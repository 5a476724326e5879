// The data plane's own socket. Only iops-control calls it, so it is no part of the public interface.
#pragma once

#include "common/rpc/server.hpp"
#include "dataplane/daemon/report.hpp"

namespace iops {

class Service {
public:
    Service(const Config& config, EventLoop& loop, Forwarder& forwarder);

    /// Whether it stopped the loop because a successor is ready.
    [[nodiscard]] bool is_replaced() const { return is_replaced_; }

private:
    void dispatch(const rpc::Call& call);
    Json answer(const std::string& method, const Json& params);
    Json start_capture(const Params& params);
    Json read_capture(const Params& params);

    EventLoop& loop_;
    Forwarder& forwarder_;
    Json at_reset_;
    bool is_replaced_ = false;
    BusyGroups busy_groups_;
    TalkingGroups talking_groups_;
    uint64_t capture_number_ = 0;
    Nanos capture_lease_ = 0;
    rpc::Server server_;
};

}  // namespace iops

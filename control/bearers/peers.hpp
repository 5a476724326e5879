// The thread that talks to the BM-SC, the MB-SMF and the PCRF. Nothing else ever waits for it.
#pragma once

#include <thread>

#include "common/event_loop.hpp"
#include "control/dataplane_link.hpp"
#include "control/keeper.hpp"

namespace iops {

class Peers {
public:
    /// Create it before the keeper starts. With no peer configured it does nothing. Throws Error.
    Peers(const Config& config, Keeper& keeper, DataplaneLink& dataplane);
    Peers(const Peers&) = delete;
    Peers& operator=(const Peers&) = delete;
    ~Peers();

    /// Gives nothing back, since calls go on while we are away.
    void stop();

    // For any thread.
    /// Each peer's address and problem, by its table in the configuration.
    [[nodiscard]] Json status() const;
    /// Adds `qos` to a user's record, if there is a PCRF. `done` may run on any thread.
    void add_qos(Json user, std::function<void(const Json&)> done);

private:
    class Work;

    EventLoop loop_;
    std::unique_ptr<Work> work_;
    std::thread thread_;
};

}  // namespace iops

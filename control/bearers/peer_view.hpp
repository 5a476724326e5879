// What the control socket may ask about the peers, from any thread.
#pragma once

#include <functional>

#include "common/json.hpp"

namespace iops {

class PeerView {
public:
    virtual ~PeerView() = default;

    /// Each peer's address and problem, by its section of the configuration.
    [[nodiscard]] virtual Json status() const = 0;
    /// Adds `qos` to a user's record, if there is a PCRF or a PCF. `done` may run on any thread.
    virtual void add_qos(Json user, std::function<void(const Json&)> done) = 0;
};

}  // namespace iops

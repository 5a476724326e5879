// What the control socket needs of the parts that come and go with the role and the configuration.
#pragma once

#include "common/finding.hpp"
#include "common/rpc/message.hpp"
#include "control/registry/registry.hpp"

namespace iops {

/// For any thread. Each `done` may run on any.
class Services {
public:
    using Done = std::function<void(const rpc::Outcome&)>;

    virtual ~Services() = default;

    [[nodiscard]] virtual Ref<Config> config() const = 0;
    /// A box that has no pair is always active.
    [[nodiscard]] virtual bool is_active() const = 0;
    [[nodiscard]] virtual Findings findings() const = 0;
    /// Each peer's address and problem, by its section of the configuration.
    [[nodiscard]] virtual Json peers() const = 0;
    /// How it stands with the other box, or null.
    [[nodiscard]] virtual Json standby() const = 0;
    /// Adds `qos` to a user's record, if there is a PCRF or a PCF.
    virtual void add_qos(Json user, Done done) = 0;
    virtual void set_role(bool is_active, Ref<Actor> by, Done done) = 0;
    virtual void reload(Ref<Actor> by, Done done) = 0;
};

}  // namespace iops

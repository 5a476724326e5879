// What a user's QoS needs of the core. Rx and N5 are its two forms.
#pragma once

#include <fmt/format.h>

#include "control/bearers/network.hpp"

namespace iops {

/// The QoS of one address.
struct PolicySession {
    std::string key;     ///< our name for it; empty: there is none
    std::string handle;  ///< the peer's, where the peer chooses one
};

/// Calls run between handsets, so the two filters of a port name only this end's address.
inline std::array<std::string, 2> flow_filters(const Ip& address, uint16_t port) {
    return {fmt::format("permit out 17 from any to {} {}", address.text(), port),
            fmt::format("permit in 17 from {} to any {}", address.text(), port)};
}

/// On Rx and N5, 15 is the highest.
inline uint32_t reservation_priority(const BearerConfig& config, Priority priority) {
    return 16 - config.arp[index(priority)];
}

/// Everything here is on the peers' thread. Each request is answered exactly once, and never before it returns.
class PolicyPeer {
public:
    using Done = std::function<void(const Reply&)>;

    PolicyPeer() = default;
    PolicyPeer(const PolicyPeer&) = delete;
    PolicyPeer& operator=(const PolicyPeer&) = delete;
    virtual ~PolicyPeer() = default;

    [[nodiscard]] virtual std::string new_key() const = 0;
    /// Begins the session or changes it. A reply that has a handle gives the session that handle, whatever its result.
    virtual void authorise(const Ip& address, const PolicySession& session, Priority priority, Done done) = 0;
    /// `aborted`: the peer has asked for it.
    virtual void end(const PolicySession& session, bool aborted, Done done) = 0;
    /// Finds out whether the peer has restarted, by way of a session that it has granted.
    virtual void probe(const PolicySession& oldest) = 0;

    [[nodiscard]] const Contact& contact() const { return contact_; }

    /// The peer may have forgotten its sessions.
    std::function<void()> on_doubt;
    /// The peer has said something of a session: that it is lost, if there is a cause. False if we have no such
    /// session.
    std::function<bool(const std::string& key, const std::string& cause)> on_news;

protected:
    Contact contact_;
};

}  // namespace iops

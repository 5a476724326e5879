// Rx (TS 29.214), which is MC-IOPS-5: one session with the PCRF for each address of a discovered user.
// A session's ID is in the store before the PCRF hears of it, so that no restart of ours leaves one behind.
#pragma once

#include <unordered_map>

#include "control/bearers/registry_client.hpp"
#include "control/peers/diameter/node.hpp"

namespace iops::diameter {

class Rx {
public:
    /// Addresses with their classes. No class: nobody is there now.
    using Needs = std::vector<std::pair<Ip, std::optional<Priority>>>;

    Rx(const BearerConfig& config, const DiameterPeer& pcrf, Node& node, RegistryClient registry_thread,
       const Registry& registry);

    /// For the registry's thread.
    static Needs needs_after(const Registry& registry, const std::vector<AnyChange>& changes);
    void want(const Needs& needs);
    /// Sends what is due, the raised classes first.
    void work();

    [[nodiscard]] const std::string& problem() const { return link_.problem; }
    [[nodiscard]] Json describe(const Ip& address) const;

private:
    struct Session {
        std::optional<Priority> wanted;
        std::optional<Priority> granted;
        std::string id;  ///< empty: the PCRF has none
        bool aborted = false;
        bool busy = false;
        uint32_t failures = 0;
        std::string cause;
        Nanos due = 0;
    };
    using Queue = std::set<std::pair<Nanos, Ip>>;

    void plan(const Ip& address, Session& session, Nanos due);
    void step(const Ip& address, Session& session);
    void finish(const Ip& address, const std::string& failure);
    void set_id(const Ip& address, Session& session, std::string id, const std::string& failure);
    void authorise(const Ip& address, Session& session);
    void end(const Ip& address, Session& session);
    void on_link_change();
    void on_request(uint32_t command, const Avp& request);

    const BearerConfig& config_;
    Node& node_;
    RegistryClient registry_thread_;
    const Node::Link& link_;
    std::unordered_map<Ip, Session, IpHash> sessions_;
    std::unordered_map<std::string, Ip> addresses_;  ///< by session ID
    Queue raised_, others_;
    unsigned busy_ = 0;
    Nanos quiet_until_ = 0;  ///< for the log
};

}  // namespace iops::diameter

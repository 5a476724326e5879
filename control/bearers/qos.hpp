// Keeps one session with the PCRF or the PCF for each address of a discovered user (MC-IOPS-5).
// A session's key is in the store before the peer hears of it, so that no restart of ours leaves an Rx session behind.
#pragma once

#include <unordered_map>

#include "control/bearers/policy_peer.hpp"
#include "control/bearers/registry_client.hpp"

namespace iops {

class QosSessions {
public:
    /// Addresses with their classes. No class: nobody is there now.
    using Needs = std::vector<std::pair<Ip, std::optional<Priority>>>;

    /// `table` is the peer's in the configuration. It takes up the leases that the registry has.
    QosSessions(std::string_view table, PolicyPeer& peer, RegistryClient registry_thread, const Registry& registry);

    /// For the registry's thread.
    static Needs needs_after(const Registry& registry, const std::vector<AnyChange>& changes);
    void want(const Needs& needs);
    /// Sends what is due, the raised classes first.
    void work();
    /// The same, and a probe of the peer once in each `heartbeat`.
    void tick(Nanos heartbeat);

    [[nodiscard]] Json describe(const Ip& address) const;

private:
    struct Session {
        std::optional<Priority> wanted;
        std::optional<Priority> granted;
        PolicySession held;
        std::string loss;  ///< why the peer wants it ended
        bool busy = false;
        uint32_t failures = 0;
        std::string cause;
        Nanos due = 0;
    };
    using Queue = std::set<std::pair<Nanos, Ip>>;

    void plan(const Ip& address, Session& session, Nanos due);
    void step(const Ip& address, Session& session);
    void finish(const Ip& address, const std::string& failure);
    void hold(const Ip& address, Session& session, PolicySession held, const std::string& failure);
    void take_handle(const Ip& address, const std::string& handle);
    void repair_holder_of(const std::string& handle);
    void authorise(const Ip& address, Session& session);
    void end(const Ip& address, Session& session);
    void on_doubt();
    bool on_news(const std::string& key, const std::string& cause);

    std::string lease_prefix_;
    PolicyPeer& peer_;
    RegistryClient registry_thread_;
    std::unordered_map<Ip, Session, IpHash> sessions_;
    std::unordered_map<std::string, Ip> addresses_;  ///< by key
    std::unordered_map<std::string, Ip> holders_;    ///< by handle
    Queue raised_, others_;
    unsigned busy_ = 0;
    Nanos quiet_until_ = 0;  ///< for the log
    Nanos probe_at_ = 0;
};

}  // namespace iops

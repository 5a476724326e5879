// Subscriptions to connectivity information, and their notifications (TS 23.180 10.3, RFC 6665).
#pragma once

#include <deque>
#include <unordered_set>

#include "control/sip/directory.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Subscriptions {
public:
    Subscriptions(Stack& stack, const Directory& directory) : stack_(stack), directory_(directory) {}

    /// Answers a SUBSCRIBE that has been granted `seconds`. Throws Error.
    void subscribe(Incoming& request, const Account& account, uint32_t seconds, Nanos now);
    /// Call it once the directory has the change.
    void on_change(const Change<User>& change);
    /// Sends what is due: all for users in priority state, and up to `most` others. True if more is due now.
    bool notify(Nanos now, size_t most);
    /// Tells every subscriber to subscribe again.
    void end_all();
    [[nodiscard]] bool has_work_within(Nanos time, Nanos now) const;

private:
    struct Subscription {
        std::string key;  ///< of the dialog
        std::string account;
        SubscribeRequest watched;
        Outgoing dialog;
        uint32_t remote_sequence = 0;
        Nanos expires = 0;
        Nanos due = 0;  ///< 0: no notification is planned
        Nanos last_sent = 0;
        size_t last_body = 0;  ///< its hash
        bool in_flight = false;
        bool changed = false;  ///< while one was in flight
        bool urgent = false;   ///< which of the two plans it is in
    };
    using Plan = std::set<std::pair<Nanos, Subscription*>>;
    using Watchers = std::unordered_map<std::string, std::unordered_set<Subscription*>>;

    Subscription& open(Incoming& request, const Account& account, const std::string& key);
    void set_watched(Subscription& subscription, SubscribeRequest watched);
    void plan(Subscription& subscription);
    void unplan(Subscription& subscription);
    void plan_watchers(const Watchers& watchers, const std::string& id);
    void send(Subscription& subscription, Nanos now, bool even_if_same);
    void on_answer(const std::string& key, int status);
    void end(Subscription& subscription, const char* reason);
    void forget(Subscription& subscription);

    Stack& stack_;
    const Directory& directory_;
    std::unordered_map<std::string, Subscription> by_dialog_;
    Watchers by_subscriber_, by_peer_, by_group_;
    std::unordered_set<std::string> changed_groups_;
    Nanos groups_planned_ = 0;
    Plan urgent_plan_, ordinary_plan_, expiries_;
};

}  // namespace iops::sip

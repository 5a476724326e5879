// Subscriptions to connectivity information, and their notifications (TS 23.180 10.3, RFC 6665).
#pragma once

#include <unordered_set>

#include "control/sip/directory.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Subscriptions {
public:
    Subscriptions(Stack& stack, const Directory& directory) : stack_(stack), directory_(directory) {}

    /// Answers a SUBSCRIBE that has been granted `seconds`. Throws Error.
    void subscribe(Incoming& request, std::string_view body, const Account& account, uint32_t seconds, Nanos now);
    /// Call it once the directory has the change.
    void on_change(const Change<User>& change);
    /// Sends what is due: all for users in priority state, and up to `most` others. True if more is due now.
    bool notify(Nanos now, size_t most);
    /// Tells every subscriber to subscribe again.
    void end_all();
    [[nodiscard]] bool has_work_within(Nanos time, Nanos now) const;

private:
    /// There is one for each handset, so it is kept small.
    struct Subscription {
        size_t key = 0;  ///< a hash of the dialog's ID and the account
        SubscribeRequest watched;
        std::string uri, route;  ///< of its NOTIFYs
        std::string dialog;      ///< their From, To, Call-ID and other headers, a line each
        Nanos expires = 0;
        Nanos due = 0;  ///< 0: no notification is planned
        Nanos last_sent = 0;
        size_t last_body = 0;  ///< its hash; 0: the subscriber may not have it
        uint32_t sequence = 0;
        uint32_t remote_sequence = 0;
        bool in_flight = false;
        bool changed = false;  ///< while one was in flight
        bool urgent = false;   ///< which of the two plans it is in

        [[nodiscard]] Outgoing next_notification(const std::string& state);
    };
    using Plan = std::set<std::pair<Nanos, Subscription*>>;
    /// By a hash of the folded ID. Should two be alike, a subscription is only looked at in vain.
    using Watchers = std::set<std::pair<size_t, Subscription*>>;

    static std::vector<Subscription*> among(const Watchers& watchers, std::string_view id);
    [[nodiscard]] std::vector<Subscription*> of_user(std::string_view id) const;
    void set_watched(Subscription& subscription, SubscribeRequest watched);
    void follow_subscriber(const Change<User>& change);
    void plan(Subscription& subscription);
    void unplan(Subscription& subscription);
    void send(Subscription& subscription, Nanos now, bool even_if_same);
    void on_answer(size_t key, uint32_t sequence, int status);
    void end(Subscription& subscription, const char* reason);
    void forget(Subscription& subscription);

    Stack& stack_;
    const Directory& directory_;
    std::unordered_map<size_t, Subscription> by_dialog_;
    Watchers by_subscriber_, by_peer_, by_group_;
    std::unordered_set<std::string> changed_groups_;
    Nanos groups_planned_ = 0;
    Plan urgent_plan_, ordinary_plan_, expiries_;
};

}  // namespace iops::sip

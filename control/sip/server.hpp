// The IOPS MC connectivity function's SIP side: decides what to work on next. It lives on the SIP thread.
#pragma once

#include "control/sip/listeners.hpp"
#include "control/sip/prompter.hpp"
#include "control/sip/requests.hpp"

namespace iops::sip {

class Server {
public:
    /// Listens, or throws Error. The registry's thread must be between two commits.
    Server(const Config& config, RegistryThread& registry_thread, Post post, std::string refusal);

    [[nodiscard]] Stack& stack() { return stack_; }
    [[nodiscard]] Listeners& listeners() { return listeners_; }
    void on_changes(const std::vector<AnyChange>& changes);
    /// Does a little of whatever is most urgent, or waits a moment.
    void work();
    void shut_down();

private:
    /// A request that has been read, and nothing more.
    struct Arrival {
        std::unique_ptr<Incoming> request;  ///< null once it has been taken out of its turn
        std::string name;                   ///< that it claims
    };

    void on_request(std::unique_ptr<Incoming> request);
    [[nodiscard]] bool may_be_urgent(const Incoming& request) const;
    void admit(std::unique_ptr<Incoming> request);

    std::string refusal_;  ///< not empty: this box is a standby
    Stack stack_;
    Directory directory_;
    Authenticator authenticator_;
    Subscriptions subscriptions_;
    Prompter prompter_;
    Announcer announcer_;
    Listeners listeners_;
    Committer committer_;
    Requests requests_;
    std::deque<Arrival> arrivals_;
    bool more_to_send_ = true;
    Nanos next_prompts_ = 0;
    Nanos next_sweep_ = 0;
};

}  // namespace iops::sip

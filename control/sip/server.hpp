// The IOPS MC connectivity function's SIP side: admits each request, and answers it. It lives on the SIP thread.
#pragma once

#include "control/registry/thread.hpp"
#include "control/sip/announcer.hpp"
#include "control/sip/authenticator.hpp"
#include "control/sip/listeners.hpp"
#include "control/sip/prompter.hpp"
#include "control/sip/subscriptions.hpp"

namespace iops::sip {

class Server {
public:
    /// Runs a task on the SIP thread. Any thread may call it.
    using Post = std::function<void(std::function<void()>)>;

    /// Listens, or throws Error. The registry's thread must not have started.
    Server(const Config& config, RegistryThread& registry_thread, Post post);

    [[nodiscard]] Stack& stack() { return stack_; }
    [[nodiscard]] Listeners& listeners() { return listeners_; }
    void on_changes(const std::vector<AnyChange>& changes);
    /// Does a little of whatever is most urgent, or waits a moment.
    void work();
    void shut_down();

private:
    struct Admitted {
        std::unique_ptr<Incoming> request;
        Ref<Account> account;
        std::optional<DiscoveryRequest> discovery;
        std::vector<ListeningReport> reports{};
        bool urgent = false;
    };

    void admit(std::unique_ptr<Incoming> request);
    [[nodiscard]] bool is_well_formed(Incoming& request) const;
    void check_identity(const Incoming& request, const Account& account) const;
    void handle(Admitted admitted);
    void publish(Admitted& admitted);
    void report(Admitted& admitted);
    /// Has the registry's thread run it, and then answers the request on this thread.
    void submit(Admitted& admitted, std::function<Json(Registry&)> run,
                std::function<void(Incoming&, const rpc::Outcome&)> answer);
    [[nodiscard]] uint32_t granted_seconds(const Incoming& request) const;

    const SipConfig& config_;
    RegistryThread& registry_thread_;
    Post post_;
    Stack stack_;
    Directory directory_;
    Authenticator authenticator_;
    Subscriptions subscriptions_;
    Prompter prompter_;
    Announcer announcer_;
    Listeners listeners_;
    std::deque<Admitted> backlog_;
    std::list<std::unique_ptr<Incoming>> committing_;
    uint64_t arrivals_ = 0;
    bool more_to_send_ = true;
    Nanos next_prompts_ = 0;
    Nanos next_sweep_ = 0;
};

}  // namespace iops::sip

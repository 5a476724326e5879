// All of iops-control. The registry and the control socket last as long as the process. The other parts are started
// for a role and a configuration, and started afresh when what they depend on changes.
#pragma once

#include "common/linux/daemon.hpp"
#include "control/api/api.hpp"
#include "control/api/metrics.hpp"
#include "control/peers/peers.hpp"
#include "control/sip/thread.hpp"
#include "control/standby/pair.hpp"
#include "control/web/server.hpp"

namespace iops {

class Controller final : public Services {
public:
    /// Throws Error.
    Controller(const Launch& launch, EventLoop& loop);
    Controller(const Controller&) = delete;
    Controller& operator=(const Controller&) = delete;
    ~Controller() override;

    /// Throws Error unless the files that the configuration names can be used.
    static void check_secrets(const Config& config);

    /// On the loop's thread.
    rpc::Weight dispatch(rpc::Call call) { return api_.dispatch(std::move(call)); }
    [[nodiscard]] const RegistryThread::Totals& totals() const { return registry_thread_.totals(); }

    [[nodiscard]] Ref<Config> config() const override;
    [[nodiscard]] bool is_active() const override { return is_active_; }
    [[nodiscard]] Findings findings() const override;
    [[nodiscard]] Json peers() const override;
    [[nodiscard]] Json standby() const override;
    void add_qos(Json user, Done done) override;
    void set_role(bool is_active, Ref<Actor> by, Done done) override;
    void reload(Ref<Actor> by, Done done) override;

private:
    template <class T>
    struct Part {
        std::unique_ptr<T> running;
        std::string basis;  ///< all that it was started from
        std::string failure;
    };

    // These run on the thread of `tasks_`, or before it starts.
    template <class T, class Make>
    void keep(Part<T>& part, const std::string& basis, Make make);
    /// Starts and stops parts until they suit the role and the configuration. Returns the first failure.
    std::string reconcile();
    void read_files();
    void take_role(bool is_active, const Ref<Actor>& by);
    void end_handover_if_due();
    Json load_again(const Ref<Actor>& by);
    std::string use(const Ref<Config>& config);
    void command(const std::function<void(Registry&)>& run);
    void stop();
    void on_pair_news(const std::string& text, bool merged);

    mutable std::mutex mutex_;  ///< for reading `config_`, `refusal_` and the parts on other threads
    Ref<Config> config_;
    std::string refusal_;
    std::atomic<bool> is_active_;
    DataplaneLink dataplane_;
    /// A box that has calls keeps them until the other box has taken over, or until then. 0: it has none to hand over.
    Nanos handover_until_;
    std::vector<Done> awaiting_handover_;
    Nanos informed_at_ = monotonic_now();  ///< when it last knew of every renewal
    unsigned merges_ = 0;
    /// Fingerprints of the keys and certificates, as they were at the start or the last reload.
    struct {
        std::string standby, sip, web;
    } files_;
    RegistryThread registry_thread_;
    IncidentLog incidents_;
    Events events_;
    Health health_;
    Api api_;
    Part<standby::Pair> pair_;
    Part<sip::Thread> sip_;
    Part<Peers> peers_;
    Part<Metrics> metrics_;
    Part<web::Server> web_;
    EventLoop tasks_;
    std::thread thread_;
};

}  // namespace iops

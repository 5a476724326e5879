#include "control/peers/peers.hpp"

#include <list>

#include "control/bearers/manager.hpp"
#include "control/bearers/qos.hpp"
#include "control/peers/diameter/mb2c.hpp"
#include "control/peers/diameter/rx.hpp"
#include "control/peers/sbi/n5.hpp"
#include "control/peers/sbi/nmbsmf.hpp"

namespace iops {
namespace {

constexpr Nanos peers_tick = 100 * millisecond;

/// A peer takes a new Restart-Counter or Origin-State-Id to mean that we have forgotten what it holds for us. So they
/// last as long as the store.
uint32_t keep_restart_counter(const Registry& registry, const RegistryClient& registry_thread) {
    const std::string id = "restart-counter";
    if (const Ref<Lease> lease = registry.find<Lease>(id)) return Json::parse(lease->terms);
    const auto counter = static_cast<uint32_t>(time(nullptr));
    registry_thread.submit([=](Registry& later) { keep_lease(later, id, std::to_string(counter)); }, true);
    return counter;
}

bool bears_on_bearers(const AnyChange& any) {
    const auto* user = std::get_if<Change<User>>(&any);
    if (user == nullptr)
        return !std::holds_alternative<Change<Lease>>(any) && !std::holds_alternative<Change<Account>>(any);
    const auto is_raised = [](const Ref<User>& each) { return each && each->priority != Priority::normal; };
    return !user->transient && (is_raised(user->before) || is_raised(user->after));
}

}  // namespace

class Peers::Work {
public:
    Work(const BearerConfig& config, RegistryThread& registry_thread, DataplaneLink& dataplane,
         const std::shared_ptr<EventLoop>& loop)
        : config_(config),
          registry_thread_(registry_thread, loop),
          dataplane_(dataplane),
          shared_loop_(loop),
          loop_(*loop) {
        const Registry& registry = registry_thread.registry();
        if (config.bmsc || config.pcrf) add_diameter_peers(registry);
        if (!config.mbsmf.url.empty() || !config.pcf.url.empty()) add_5g_peers(registry);
        update_status();
        loop_.every(peers_tick, [this] { tick(); });
        loop_.post([this] { update_demand(); });
    }

    Json status() const {
        const std::lock_guard lock(mutex_);
        return status_;
    }
    /// On the registry's thread.
    void on_commit(const Registry& registry, const std::vector<AnyChange>& changes) {
        if (std::any_of(changes.begin(), changes.end(), bears_on_bearers)) loop_.post([this] { update_demand(); });
        if (!config_.asks_for_qos()) return;
        if (auto wanted = QosSessions::needs_after(registry, changes); !wanted.empty())
            loop_.post([this, wanted = std::move(wanted)] { qos->want(wanted); });
    }

    std::optional<QosSessions> qos;

private:
    void add_diameter_peers(const Registry& registry) {
        const uint32_t counter = keep_restart_counter(registry, registry_thread_);
        diameter::Node& node = node_.emplace(config_, loop_, counter);
        if (config_.bmsc)
            managers_.emplace_back(table_for(BearerKind::lte), mb2c_.emplace(config_, *config_.bmsc, node, counter),
                                   registry_thread_, registry);
        if (config_.pcrf) qos.emplace("rx", rx_.emplace(config_, *config_.pcrf, node), registry_thread_, registry);
        node.start();
    }

    void add_5g_peers(const Registry& registry) {
        sbi::Callbacks& callbacks = callbacks_.emplace(config_.sbi, loop_);
        if (!config_.mbsmf.url.empty())
            managers_.emplace_back(table_for(BearerKind::broadcast_5g), nmbsmf_.emplace(config_, loop_, callbacks),
                                   registry_thread_, registry);
        if (!config_.pcf.url.empty())
            qos.emplace("n5", n5_.emplace(config_, loop_, callbacks), registry_thread_, registry);
    }

    void tick() {
        if (node_) node_->tick();
        if (mb2c_) mb2c_->tick();
        if (callbacks_) callbacks_->tick();
        if (qos) qos->tick(config_.heartbeat);
        for (BearerManager& manager : managers_) manager.work();
        if (depends_on_activity_) ask_who_talks();
        if (stale_) update_demand();
        update_status();
    }

    void ask_who_talks() {
        if (std::exchange(asking_, true)) return;
        dataplane_.call("talking", Json::object(), [this, loop = shared_loop_](const rpc::Outcome& outcome) {
            loop->post([this, outcome] {
                on_talking(std::holds_alternative<Json>(outcome) ? std::get<Json>(outcome) : Json());
            });
        });
    }

    void on_talking(const Json& addresses) {
        asking_ = false;
        const Nanos now = monotonic_now();
        const size_t known = activity_.heard.size();
        for (const Json& address : addresses) activity_.heard[Ip::parse(address.get<std::string>())] = now;
        // Besides when a call begins, look once a second for those that have ended or grown.
        if (activity_.heard.size() != known || now - demand_time_ >= second) update_demand();
    }

    void update_demand() {
        stale_ = !managers_.empty();
        if (!stale_ || std::exchange(finding_demand_, true)) return;
        stale_ = false;
        demand_time_ = monotonic_now();
        const auto found = std::make_shared<Demand>();
        registry_thread_.submit(
            [found, activity = activity_](Registry& registry) { *found = find_demand(registry, activity); }, true,
            [this, found](const Error* failure) { on_demand(*found, failure != nullptr); });
    }

    /// Finding the demand fails when dynamic bearers cannot be stored. Its other needs still hold.
    void on_demand(Demand& found, bool failed) {
        finding_demand_ = false;
        depends_on_activity_ = found.depends_on_activity || failed;
        if (failed && found.hang_time == 0) return;
        if (failed)
            std::erase_if(found.needs, [](const Need& need) {
                return !need.bearer->dynamic_for.empty() && !need.bearer->standing.to;
            });
        std::erase_if(activity_.heard, [&](const auto& each) { return demand_time_ - each.second >= found.hang_time; });
        for (BearerManager& manager : managers_) manager.set_needs(found.needs);
        if (stale_) update_demand();
    }

    void update_status() {
        const auto row = [](const std::string& address, const std::string& problem) {
            return Json{{"address", address}, {"problem", problem.empty() ? Json() : Json(problem)}};
        };
        const auto sbi_row = [&](const SbiPeer& peer, const Contact& contact) {
            return row(peer.url, contact.problem.empty() && callbacks_ ? callbacks_->problem() : contact.problem);
        };
        Json status = Json::object();
        if (mb2c_ && config_.bmsc) status["mb2c"] = row(config_.bmsc->address.text(), mb2c_->contact().problem);
        if (nmbsmf_) status["mbsmf"] = sbi_row(config_.mbsmf, nmbsmf_->contact());
        if (rx_ && config_.pcrf) status["rx"] = row(config_.pcrf->address.text(), rx_->contact().problem);
        if (n5_) status["n5"] = sbi_row(config_.pcf, n5_->contact());
        const std::lock_guard lock(mutex_);
        status_ = std::move(status);
    }

    const BearerConfig& config_;
    RegistryClient registry_thread_;
    DataplaneLink& dataplane_;
    std::shared_ptr<EventLoop> shared_loop_;
    EventLoop& loop_;
    std::optional<diameter::Node> node_;
    std::optional<diameter::Mb2c> mb2c_;
    std::optional<diameter::Rx> rx_;
    std::optional<sbi::Callbacks> callbacks_;
    std::optional<sbi::Nmbsmf> nmbsmf_;
    std::optional<sbi::N5> n5_;
    std::list<BearerManager> managers_;

    Activity activity_{{}, monotonic_now()};
    bool depends_on_activity_ = false;
    bool asking_ = false;
    bool finding_demand_ = false;
    bool stale_ = false;  ///< something has changed since the demand was last found
    Nanos demand_time_ = 0;

    mutable std::mutex mutex_;
    Json status_;
};

Peers::Peers(RegistryThread& registry_thread, DataplaneLink& dataplane)
    : config_(registry_thread.registry().shared_config()),
      work_(std::make_unique<Work>(config_->bearers, registry_thread, dataplane, loop_)),
      observation_(registry_thread.observe(std::bind_front(&Work::on_commit, work_.get()))),
      thread_([this] { loop_->run(); }) {}

Peers::~Peers() {
    observation_.reset();
    loop_->post([this] { loop_->stop(); });  // behind every question that is still to be answered
    thread_.join();
}

bool Peers::has_used_diameter() {
    return diameter::Node::has_been_used();
}

void Peers::shut_down() {
    diameter::Node::shut_down_library();
}

Json Peers::status() const {
    return work_->status();
}

void Peers::add_qos(Json user, std::function<void(const Json&)> done) {
    if (!work_->qos) return done(user);
    loop_->post([this, user = std::move(user), done = std::move(done)]() mutable {
        Json qos;
        for (const std::string address : user["addresses"]) qos[address] = work_->qos->describe(Ip::parse(address));
        user["qos"] = std::move(qos);
        done(user);
    });
}

}  // namespace iops

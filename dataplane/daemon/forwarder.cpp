#include "dataplane/daemon/forwarder.hpp"

#include <systemd/sd-daemon.h>

#include "common/error.hpp"
#include "common/linux/cores.hpp"
#include "common/log.hpp"
#include "dataplane/ports/driver_hooks.hpp"

namespace iops {
namespace {

constexpr Nanos tick_period = 100 * millisecond;
constexpr Nanos refresh_period = second;
/// Kernel events that come faster than this are taken together at the next tick.
constexpr Nanos least_refresh_gap = 5 * millisecond;

/// Closing or opening a NIC, or asking a physical function that is down, can take longer than systemd's watchdog allows
/// the main thread.
class WatchdogPause {
public:
    WatchdogPause() {
        if (sd_watchdog_enabled(0, &usual_) > 0) sd_notify(0, "WATCHDOG_USEC=60000000");
    }
    WatchdogPause(const WatchdogPause&) = delete;
    WatchdogPause& operator=(const WatchdogPause&) = delete;
    ~WatchdogPause() {
        if (usual_ != 0) sd_notify(0, fmt::format("WATCHDOG_USEC={}", usual_).c_str());
    }

private:
    uint64_t usual_ = 0;
};

bool same_for_workers(const Snapshot& a, const Snapshot& b) {
    return a.tuning == b.tuning && a.ports == b.ports && a.bearers == b.bearers && a.lane_rates == b.lane_rates &&
           a.tables == b.tables && a.capture == b.capture && a.standing_by == b.standing_by &&
           a.pools.ue == b.pools.ue && a.pools.application == b.pools.application;
}

}  // namespace

void check_for_dataplane(const Config& config, const std::vector<unsigned>& cores_in_use) {
    require_ports(config);
    choose_simd_loops(config.simd);
    const std::vector<unsigned> allowed = allowed_cores();
    for (const unsigned core : config.cores) {
        // An isolated core is usable, though not "allowed", so it has to be tried. That would interrupt a worker.
        if (std::ranges::count(cores_in_use, core) == 0) run_on({core});
    }
    run_on(allowed);
}

Forwarder::Forwarder(const Launch& launch, EventLoop& loop, const std::function<void()>& claim)
    : config_(launch.config),
      refusal_(launch.refusal),
      loop_(loop),
      simd_(choose_simd_loops(config_.simd)),
      tuning_(config_.tuning) {
    if (!config_.attach.empty())
        attachment_
            .emplace(kernel_, steering::Options{config_.attach, config_.pools.all(), config_.sgi.interface},
                     steering::Owner::self())
            .prepare_link();
    const auto open_links = [&] {
        claim();
        for (const auto& link : links_) link->open(1, second);
    };
    // A device tells how many queues it has only once it is open. Otherwise all that is slow comes before the claim.
    const bool is_all_prepared = prepare_links();
    if (!is_all_prepared) open_links();
    start_workers();
    if (is_all_prepared) open_links();
    refresh();
    is_running_ = true;
    before_memif_unmaps([this] {
        for (const auto& worker : workers_) worker->wait_for_turn();
    });
    loop_.every(tick_period, [this] { tick(); });
    loop_.watch(kernel_events_.fd(), [this] {
        kernel_events_.take();
        stale_ = true;
        if (monotonic_now() - refreshed_ >= least_refresh_gap || !waiters_.empty()) refresh();
    });
    log::info("forwarding with {} workers, using {}", worker_count_, simd_.name);
}

Forwarder::~Forwarder() {
    attachment_.reset();  // the core takes its calls back before we stop reading them
    before_memif_unmaps({});
    workers_.clear();
    snapshots_.clear();
}

bool Forwarder::prepare_links() {
    const auto wake_first_worker = [this] {
        if (!workers_.empty()) workers_.front()->wake();
    };
    for (const PortId id : port_ids) {
        if (config_.port(id) != nullptr)
            links_.emplace_back(std::make_unique<Link>(config_, id, loop_, kernel_, wake_first_worker))->prepare();
    }
    return std::ranges::none_of(links_, [](const auto& link) { return link->config().interface.empty(); });
}

void Forwarder::start_workers() {
    worker_count_ = static_cast<unsigned>(config_.cores.size());
    for (const auto& link : links_) worker_count_ = std::min(worker_count_, link->transmit_queues());
    worker_count_ = std::clamp(links_.front()->receive_queues(), 1U, worker_count_);
    if (worker_count_ < config_.cores.size()) {
        log::warning("the ports have queues for {} of the {} workers, so only those run", worker_count_,
                     config_.cores.size());
    }
    attach_table();
    while (tables_.size() < worker_count_) tables_.push_back(std::make_shared<TableView>(nullptr));
    Snapshot without_ports;
    without_ports.tuning = tuning_;
    without_ports.tables = tables_;
    publish(std::move(without_ports));
    for (unsigned number = 0; number < worker_count_; number++) {
        workers_.push_back(
            std::make_unique<Worker>(simd_, clock_, number, worker_count_, config_.cores[number], snapshot()));
        heartbeats_.push_back({0, started_});
    }
}

void Forwarder::tick() {
    const Nanos now = monotonic_now();
    for (size_t i = 0; i < workers_.size(); i++) {
        const uint64_t turns = workers_[i]->counters().turns.get();
        if (turns != heartbeats_[i].turns) heartbeats_[i] = {turns, now};
    }
    release_old_snapshots();
    watch_transmits(now);
    for (const auto& link : links_) {
        if (link->has_news() ||
            (link->port() == nullptr && link->is_closed() && open_failures_[index(link->id())].empty()))
            stale_ = true;
    }
    const bool is_resolving =
        std::ranges::any_of(links_, [](const auto& link) { return link->next_hops().is_resolving(); });
    if (stale_ || is_resolving || now - refreshed_ >= refresh_period || is_starting()) refresh();
    answer_waiters();
    join_groups();
    logged_.log_changes(findings());
}

/// A port that is up and takes no frame is dead, whatever its driver says.
void Forwarder::watch_transmits(Nanos now) {
    constexpr Nanos patience = 3 * second;
    for (const auto& link : links_) {
        Sending latest{.moved = now};
        for (const auto& worker : workers_) {
            latest.sent += worker->counters().ports[index(link->id())].sent.get();
            latest.refusals += worker->counters().ports[index(link->id())].refusals.get();
        }
        Sending& last = sending_[index(link->id())];
        if (latest.sent == last.sent && latest.refusals != last.refusals && link->is_up()) latest.moved = last.moved;
        latest.stuck = now - latest.moved > patience;
        last = latest;
        if (latest.stuck && link->config().is_pci()) {
            log::warning("{}: the NIC has taken no frame for 3 s; opening it again", name(link->id()));
            link->close();
            stale_ = true;
        }
    }
}

void Forwarder::tend(Link& link) {
    if (link.port() != nullptr && !link.check()) {
        log::warning("{}: the port was reset or removed; opening it again", name(link.id()));
        link.close();
    }
    if (link.port() != nullptr || !link.is_closed()) return;
    std::string& failure = open_failures_[index(link.id())];
    try {
        const WatchdogPause pause;
        link.open(worker_count_);
        failure.clear();
    } catch (const Error& error) {
        failure = error.what();
    }
}

void Forwarder::refresh() {
    refreshed_ = monotonic_now();
    stale_ = false;
    attach_table();
    Snapshot next;
    try {
        read_runtime_config();
        if (attachment_) steering_findings_ = attachment_->tend();
        for (const auto& link : links_) {
            tend(*link);
            next.ports[index(link->id())] = link->describe(tuning_);
        }
        if (const std::optional<KernelLink>& core_end = links_.front()->next_hops().core_end(); !attachment_)
            steering_findings_ = core_end ? steering::inspect(kernel_, *core_end, config_.pools.all()) : Findings{};
        route_bearers(next);
        for (const auto& link : links_) link->next_hops().solicit(refreshed_);
    } catch (const std::exception& error) {
        if (!is_running_) throw;
        refresh_failure_ = error.what();
        return;
    }
    refresh_failure_.clear();
    next.tuning = tuning_;
    next.standing_by = runtime_config_.standing_by || (config_.standby && !segment_);
    if (next.standing_by) next.tuning.map_repeat = 0;  // the other box maps the groups now
    next.pools = config_.pools;
    next.tables = tables_;
    next.capture = capture_;
    publish(std::move(next));
    protect();
    answer_waiters();
}

Reload Forwarder::reload(bool check_only) {
    Reload plan = plan_reload(config_);
    check_for_dataplane(plan.file, config_.cores);
    if (check_only) return plan;
    plan.config.cores = config_.cores;
    config_ = plan.config;  // in place, for the links refer to its ports
    tuning_ = with_overrides(config_.tuning, runtime_config_.overrides);
    raised_ = {};
    protected_port_.reset();
    refusal_.clear();
    if (attachment_) attachment_->change(config_.attach, config_.pools.all());
    refresh();
    remember_config(config_, "iops-dataplane");
    return plan;
}

void Forwarder::protect() {
    const std::shared_ptr<PortIo>& current = snapshot().sgi().io;
    const bool changed = segment_ && raised_.look(*segment_, *reader_, config_.pools);
    Port* port = links_.front()->port();
    if (port == nullptr || (!changed && protected_port_.lock() == current)) return;
    protected_port_.reset();
    try {
        port->protect(raised_.addresses());
        protected_port_ = current;
    } catch (const Error& error) {
        refresh_failure_ = error.what();
    }
}

void Forwarder::attach_table() {
    if (segment_ && segment_->is_at(config_.table_path())) return;
    try {
        // If the file has gone or cannot be used, the table that we have is still the best there is.
        auto segment = table::Segment::open(config_.table_path(), table::Segment::Access::read);
        if (!segment) throw table::Refused("there is no table yet; start iops-control");
        std::vector<std::shared_ptr<TableView>> tables;
        for (unsigned number = 0; number < worker_count_; number++)
            tables.push_back(std::make_shared<TableView>(segment));
        reader_ = std::make_unique<table::Reader>(segment);
        tables_ = std::move(tables);
        segment_ = std::move(segment);
        table_problem_.clear();
        log::info("reading the table {}", config_.table_path());
    } catch (const table::Refused& refusal) {
        table_problem_ = refusal.what();
    }
}

void Forwarder::read_runtime_config() {
    reader_->enter();
    std::string text(reader_->runtime_config());
    reader_->leave();
    if (text == runtime_text_) return;
    runtime_text_ = std::move(text);
    runtime_config_ = RuntimeConfig::decode(runtime_text_);
    tuning_ = with_overrides(config_.tuning, runtime_config_.overrides);
}

void Forwarder::route_bearers(Snapshot& snapshot) {
    Link& link = *links_.back();
    snapshot.bearer_port = link.id();
    // A bearer keeps its lane for as long as it has a rate, because its packets may be waiting there.
    std::map<uint32_t, Lane> lanes;
    bearer_obstacles_.clear();
    for (const RuntimeConfig::Bearer& bearer : runtime_config_.bearers) {
        const auto held = bearer_lanes_.find(bearer.id);
        if (bearer.rate == 0 || held == bearer_lanes_.end()) continue;
        lanes.insert(*held);
        snapshot.lane_rates[held->second] = bearer.rate;
    }
    for (const RuntimeConfig::Bearer& bearer : runtime_config_.bearers) {
        const auto spare = std::find(snapshot.lane_rates.begin() + port_count, snapshot.lane_rates.end(), 0);
        if (bearer.rate != 0 && !lanes.contains(bearer.id) && spare != snapshot.lane_rates.end()) {
            *spare = bearer.rate;
            lanes[bearer.id] = static_cast<Lane>(spare - snapshot.lane_rates.begin());
        }
        const auto own_lane = lanes.find(bearer.id);
        auto [route, obstacle] = link.route_for(bearer, snapshot.port(link.id()));
        route.lane = own_lane != lanes.end() ? own_lane->second : static_cast<Lane>(index(link.id()));
        snapshot.bearers.push_back(route);
        if (!obstacle.empty()) bearer_obstacles_[bearer.name] = obstacle;
    }
    snapshot.index_bearers();
    bearer_lanes_ = std::move(lanes);
}

void Forwarder::publish(Snapshot next) {
    if (!snapshots_.empty()) {
        if (same_for_workers(next, snapshot())) return;
        next.shapers = snapshot().shapers;
        for (size_t lane = 0; lane < max_lanes; lane++) {
            if (lane < port_count ? next.tuning.rate[lane] != snapshot().tuning.rate[lane]
                                  : next.lane_rates[lane] != snapshot().lane_rates[lane]) {
                (*next.shapers)[lane].reset();
            }
        }
    }
    snapshots_.push_back(std::make_unique<const Snapshot>(std::move(next)));
    for (const auto& worker : workers_) worker->post(snapshot());
}

void Forwarder::release_old_snapshots() {
    if (std::all_of(workers_.begin(), workers_.end(), [&](const auto& worker) { return worker->uses(snapshot()); })) {
        std::optional<WatchdogPause> pause;
        if (std::ranges::any_of(links_, [](const auto& link) { return link->port() == nullptr && !link->is_closed(); }))
            pause.emplace();
        snapshots_.erase(snapshots_.begin(), snapshots_.end() - 1);
    }
}

void Forwarder::set_capture(std::shared_ptr<Capture> capture) {
    capture_ = std::move(capture);
    refresh();
}

void Forwarder::when_resolved(std::function<void()> then) {
    waiters_.push_back({monotonic_now() + NextHops::patience, std::move(then)});
    answer_waiters();
}

void Forwarder::answer_waiters() {
    // A hop that has long been silent holds nobody up.
    const bool settled = !links_.back()->next_hops().is_resolving();
    const Nanos now = monotonic_now();
    std::erase_if(waiters_, [&](const Waiter& waiter) {
        if (!settled && now < waiter.deadline) return false;
        waiter.then();
        return true;
    });
}

void Forwarder::join_groups() {
    Link& sgi = *links_.front();
    const int interface = sgi.next_hops().core_end() ? 0 : sgi.kernel_side();  // no switch lies on that link
    const bool is_needed = segment_ && (interface != 0 || sgi.config().is_pci());
    const std::tuple now(segment_.get(), is_needed ? segment_->header().epoch.load() : 0, interface, sgi.changes());
    if (now == joined_at_) return;
    std::set<Ip> groups;
    if (is_needed) {
        reader_->enter();
        reader_->groups<Ip4>().for_each([&](Ip4 address, uint32_t) { groups.insert(address); });
        reader_->groups<Ip6>().for_each([&](Ip6 address, uint32_t) { groups.insert(address); });
        reader_->leave();
    }
    if (std::exchange(joined_, groups) != groups || std::get<3>(now) != std::get<3>(joined_at_)) {
        std::optional<WatchdogPause> pause;
        if (sgi.config().is_pci()) pause.emplace();
        sgi.take_groups(groups);
    }
    if (memberships_.keep(interface, interface != 0 ? groups : std::set<Ip>{})) joined_at_ = now;
}

}  // namespace iops

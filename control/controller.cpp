#include "control/controller.hpp"

#include "common/config/reload.hpp"
#include "common/log.hpp"

namespace iops {
namespace {

/// keepalived moves the addresses in a tenth of this. After a restart of ours, its script says within a second what we
/// are.
constexpr Nanos handover_time = second, handover_time_at_start = 3 * second;

std::string standby_refusal(const StandbyConfig& link) {
    return fmt::format("this box is the standby, and takes no changes; the active box is the other one, at {}",
                       link.peer.address.text());
}

bool has_calls(DataplaneLink& dataplane) {
    const rpc::Outcome status = dataplane.call_now("status");
    return std::holds_alternative<Json>(status) && !std::get<Json>(status).value("standing_by", false);
}

uint64_t new_term() {
    return 1 + std::stoull(random_hex(6), nullptr, 16);
}

/// Changes when one of the files does. One that cannot be read is for the part that needs it to refuse.
std::string contents_of(std::initializer_list<std::string> paths) {
    std::string all;
    for (const std::string& path : paths)
        std::ignore = rpc::attempt([&] { return all += path.empty() ? "" : read_file(path, 1 << 20), Json(); });
    return fingerprint(all);
}

}  // namespace

Controller::Controller(const Launch& launch, EventLoop& loop)
    : config_(std::make_shared<const Config>(launch.config)),
      refusal_(launch.refusal),
      is_active_(!config_->standby),
      dataplane_(config_->dataplane_socket()),
      handover_until_(!is_active_ && has_calls(dataplane_) ? INT64_MAX : 0),
      registry_thread_(*config_, dataplane_, is_active_ || handover_until_ != 0),
      incidents_(config_->state_dir, registry_thread_),
      events_(loop, registry_thread_, incidents_),
      health_(*this, registry_thread_, [this](const rpc::Outcome& status) { events_.note_dataplane(status); }),
      api_(*this, registry_thread_, dataplane_, events_, incidents_, health_) {
    // A data plane that is running must have this table before we take a command.
    dataplane_.call_now("refresh");
    events_.note_dataplane(dataplane_.call_now("status"));
    incidents_.add(
        {"start", is_active_ ? "iops-control " IOPS_VERSION : "iops-control " IOPS_VERSION ", as the standby"});
    registry_thread_.start();
    try {
        if (const std::optional<StandbyConfig>& link = config_->standby) {
            command([&](Registry& registry) {
                registry.begin_term(new_term(), 0);
                registry.stamp_the_unstamped();
                registry.stand_by(standby_refusal(*link));
            });
        }
        read_files();
        if (const std::string failure = reconcile(); !failure.empty()) throw Error("{}", failure);
    } catch (...) {
        stop();
        throw;
    }
    if (handover_until_ != 0) handover_until_ = monotonic_now() + handover_time_at_start;
    loop.every(250 * millisecond, [this] { registry_thread_.tick(); });
    tasks_.every(second, [this] { reconcile(); });
    if (config_->standby) tasks_.every(10 * millisecond, [this] { end_handover_if_due(); });
    thread_ = std::thread([this] { tasks_.run(); });
    health_.start();
}

Controller::~Controller() {
    health_.stop();
    tasks_.post([this] { tasks_.stop(); });
    thread_.join();
    stop();
}

void Controller::stop() {
    const auto end = [this](auto& part) { keep(part, "", [] { return nullptr; }); };
    end(web_), end(metrics_), end(pair_), end(sip_), end(peers_);
    Peers::shut_down();
    registry_thread_.stop();
    dataplane_.stop();
}

void Controller::command(const std::function<void(Registry&)>& run) {
    registry_thread_.call({[&](Registry& registry) { return run(registry), Json(); }, {}, {}, nullptr, true}, true);
}

template <class T, class Make>
void Controller::keep(Part<T>& part, const std::string& basis, Make make) {
    if (basis == part.basis && part.failure.empty()) return;
    std::unique_lock lock(mutex_);
    std::unique_ptr<T> running = std::move(part.running);
    lock.unlock();
    running.reset();
    const rpc::Outcome made =
        rpc::attempt([&] { return running = basis.empty() ? nullptr : std::unique_ptr<T>(make()), Json(); });
    lock.lock();
    part = {std::move(running), basis, made.index() == 0 ? "" : std::get<Error>(made).what()};
}

void Controller::read_files() {
    const Config& config = *config_;
    files_ = {
        contents_of({config.standby ? config.standby->key_file : ""}),
        contents_of({config.sip.tls_listen.empty() ? "" : config.sip.tls_dir + "/agent.pem"}),
        config.web ? contents_of({config.web->certificate_file, config.web->key_file, config.web->password_file}) : ""};
}

std::string Controller::reconcile() {
    const Config& config = *config_;
    const std::string role = is_active_ ? "active" : "standby";
    const auto of = [&](std::initializer_list<std::string_view> keys) { return role + text_of(config.values, keys); };
    const auto between_commits = [this](auto make) {
        decltype(make()) made;
        registry_thread_.between_commits([&] { made = make(); });
        return made;
    };
    const auto keep_peers = [&] {
        const std::string basis = of({"bearers", "arp", "diameter", "mb2c", "mbsmf", "rx", "n5", "sbi", "sip.realm"});
        keep(peers_, is_active_ && Peers::are_configured(config.bearers) ? basis + std::to_string(merges_) : "",
             [&] { return between_commits([&] { return std::make_unique<Peers>(registry_thread_, dataplane_); }); });
    };
    if (!is_active_) keep_peers();  // the other box is about to speak in the same name
    keep(pair_, config.standby ? of({}) + files_.standby : "", [&] {
        return std::make_unique<standby::Pair>(config_, config.standby.value_or(StandbyConfig{}), is_active_,
                                               registry_thread_, std::bind_front(&Controller::on_pair_news, this));
    });
    const std::string sip_basis = of({"sip", "sgi.ue_pools", "sgi.application_pools", "sgi.gateways", "sgi.attach",
                                      "bearers", "mb2c.areas", "mbsmf.areas"});
    keep(sip_, config.sip.is_on() ? sip_basis + files_.sip : "", [&] {
        const std::string refusal = is_active_ || !config.standby ? "" : standby_refusal(*config.standby);
        return between_commits([&] { return std::make_unique<sip::Thread>(registry_thread_, refusal); });
    });
    keep_peers();
    keep(metrics_, config.metrics ? config.metrics->text() : "", [&]() -> std::unique_ptr<Metrics> {
        try {
            return std::make_unique<Metrics>(config.metrics.value_or(Endpoint{}), registry_thread_, dataplane_, health_,
                                             *this);
        } catch (const Error& error) {
            if (config.metrics_chosen) throw;
            log::warning("{}; going on without", error.what());  // a second instance on this host has the default port
            return nullptr;
        }
    });
    keep(web_, config.web ? text_of(config.values, {"web"}) + files_.web : "",
         [&] { return std::make_unique<web::Server>(config.web.value_or(WebConfig{}), config.control_socket()); });
    for (const std::string& failure : {pair_.failure, sip_.failure, peers_.failure, metrics_.failure, web_.failure}) {
        if (!failure.empty()) return failure;
    }
    return {};
}

void Controller::on_pair_news(const std::string& text, bool merged) {
    log::info("{}", text);
    incidents_.add({"standby", text});
    if (merged) tasks_.post([this] { merges_++, reconcile(); });
}

void Controller::set_role(bool is_active, Ref<Actor> by, Done done) {
    tasks_.post([this, is_active, by = std::move(by), done = std::move(done)] {
        const rpc::Outcome outcome = rpc::attempt([&] {
            if (!config_->standby && !is_active)
                throw Error("this box has no pair, so it is always active; see [standby] in {}", config_->path);
            if (is_active != is_active_) take_role(is_active, by);
            return Json{{"role", is_active_ ? "active" : "standby"}};
        });
        if (is_active_ || outcome.index() != 0) return done(outcome);
        awaiting_handover_.push_back(done);
        end_handover_if_due();
    });
}

void Controller::take_role(bool is_active, const Ref<Actor>& by) {
    const Nanos now = monotonic_now();
    if (is_active) {
        if (pair_.running) informed_at_ = std::max(informed_at_, pair_.running->view().in_step_at);
        // The calls come first. The rest may have a million users to go through.
        command([](Registry& registry) { registry.set_forwarding(true); });
        command([&](Registry& registry) { registry.begin_term(new_term(), now - informed_at_); });
    } else {
        command([&](Registry& registry) {
            registry.stand_by(standby_refusal(config_->standby.value_or(StandbyConfig{})));
        });
        informed_at_ = now;
    }
    is_active_ = is_active;
    handover_until_ = is_active ? 0 : now + handover_time;
    const char* text = is_active ? "this box takes over" : "this box becomes the standby";
    log::info("{}", text);
    incidents_.add({"role", text, by});
    events_.note_role(is_active);
    reconcile();
    end_handover_if_due();
}

void Controller::end_handover_if_due() {
    if (handover_until_ != 0) {
        const bool is_taken_over = pair_.running && pair_.running->view().peer_is_active == true;
        if (!is_taken_over && monotonic_now() < handover_until_) return;
        if (rpc::attempt([&] {
                return command([](Registry& registry) { registry.set_forwarding(false); }), Json();
            }).index() != 0)
            return;
        handover_until_ = 0;
    }
    for (const Done& done : std::exchange(awaiting_handover_, {}))
        done(Json{{"role", is_active_ ? "active" : "standby"}});
}

void Controller::reload(Ref<Actor> by, Done done) {
    tasks_.post([this, by = std::move(by), done = std::move(done)] {
        const rpc::Outcome outcome = rpc::attempt([&] { return load_again(by); });
        if (const auto* error = std::get_if<Error>(&outcome)) {
            log::error("the configuration was not reloaded: {}", error->what());
            incidents_.add({"reload", fmt::format("refused: {}", error->what()), by});
        }
        done(outcome);
    });
}

Json Controller::load_again(const Ref<Actor>& by) {
    const auto ask_dataplane = [this](bool check_only) {
        rpc::Outcome outcome = dataplane_.call_now("reload", {{"check_only", check_only}});
        const auto* error = std::get_if<Error>(&outcome);
        if (error != nullptr && error->fault() != Fault::unavailable && error->fault() != Fault::method) throw *error;
        return error != nullptr ? Json() : std::get<Json>(outcome);
    };
    const Reload plan = plan_reload(*config_, Peers::has_used_diameter() ? "diameter" : "");
    check_secrets(plan.file);
    if (Peers::has_used_diameter() && plan.config.bearers.diameter.identity != config_->bearers.diameter.identity)
        throw Error("{} is good, but needs a restart: our Diameter identity follows from sip.realm", config_->path);
    ask_dataplane(true);
    const Ref<Config> before = config_;
    if (const std::string failure = use(std::make_shared<const Config>(plan.config)); !failure.empty()) {
        use(before);
        throw Error("{}; nothing was changed", failure);
    }
    const Json theirs = ask_dataplane(false);
    remember_config(*config_, "iops-control");
    std::set<std::string> applied(plan.applied.begin(), plan.applied.end());
    std::set<std::string> waiting(plan.needs_restart.begin(), plan.needs_restart.end());
    if (!theirs.is_null()) {
        applied.merge(theirs.at("applied").get<std::set<std::string>>());
        waiting.merge(theirs.at("needs_restart").get<std::set<std::string>>());
    }
    const std::string text =
        (applied.empty() ? "nothing has changed" : "applied " + join({applied.begin(), applied.end()}, ", ")) +
        (waiting.empty() ? "" : "; a restart is needed for " + join({waiting.begin(), waiting.end()}, ", "));
    log::info("reloaded {}: {}", config_->path, text);
    incidents_.add({"reload", text, by});
    const std::lock_guard lock(mutex_);
    refusal_.clear();
    return {{"applied", applied}, {"needs_restart", waiting}, {"dataplane", !theirs.is_null()}};
}

std::string Controller::use(const Ref<Config>& config) {
    command([&](Registry& registry) {
        registry.reconfigure(config);
        if (registry.is_standby() && config->standby) registry.stand_by(standby_refusal(*config->standby));
    });
    std::unique_lock lock(mutex_);
    config_ = config;
    lock.unlock();
    read_files();
    std::string failure = reconcile();
    if (is_active_ && failure.empty()) command([](Registry& registry) { registry.fail_orphaned_bearers(); });
    return failure;
}

void Controller::check_secrets(const Config& config) {
    if (config.standby) read_secret(config.standby->key_file, "standby.key_file", standby::least_key_characters);
    if (config.web) web::Server::check(*config.web);
}

Ref<Config> Controller::config() const {
    const std::lock_guard lock(mutex_);
    return config_;
}

Findings Controller::findings() const {
    const std::lock_guard lock(mutex_);
    Findings found = sip_.running ? sip_.running->findings() : Findings{};
    if (pair_.running) found.add(pair_.running->findings());
    const std::string fix = "journalctl -e -u iops-control";
    if (!sip_.failure.empty()) found.problem("sip", sip_.failure, fix);
    if (!is_active_ && !pair_.running)
        found.problem("role", "this box is a standby, and has no link to the other one", fix);
    for (const std::string& failure : {pair_.failure, peers_.failure, metrics_.failure, web_.failure}) {
        if (!failure.empty()) found.warning("daemons", failure, fix);
    }
    if (const std::string trouble = incidents_.trouble(); !trouble.empty())
        found.warning("disk", trouble, "df -h " + config_->state_dir);
    if (const size_t count = registry_thread_.totals().of_other_realms; count != 0 && config_->sip.is_on()) {
        found.warning("accounts",
                      fmt::format("{} accounts cannot log in, as their passwords were set for another realm than {}",
                                  count, config_->sip.realm),
                      "iopsctl --json account list  # then set sip.realm to theirs, or add them again");
    }
    note_refusal(refusal_, "iops-control", found);
    return found;
}

Json Controller::peers() const {
    const std::lock_guard lock(mutex_);
    return peers_.running ? peers_.running->status() : Json::object();
}

Json Controller::standby() const {
    const std::lock_guard lock(mutex_);
    if (!config_->standby) return nullptr;
    return standby::Pair::status_of(pair_.running ? pair_.running->view() : standby::Pair::View{}, *config_->standby);
}

void Controller::add_qos(Json user, Done done) {
    const std::lock_guard lock(mutex_);
    peers_.running ? peers_.running->add_qos(std::move(user), done) : done(user);
}

}  // namespace iops

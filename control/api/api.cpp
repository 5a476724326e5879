#include "control/api/api.hpp"

#include "common/text.hpp"
#include "control/api/methods.hpp"
#include "control/api/names.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

constexpr size_t longest_batch = 4096;
constexpr size_t most_notices = 20;

/// Answers a call, and adds to its result that it is not stored, if the registry's thread has said so.
class ChangeReply {
public:
    explicit ChangeReply(std::function<void(const rpc::Outcome&)> answer) : answer_(std::move(answer)) {}

    void note_unstored(const std::string& why) {
        const std::lock_guard lock(mutex_);
        warning_ = why;
    }
    void send(const rpc::Outcome& outcome) {
        const std::lock_guard lock(mutex_);
        const auto* result = std::get_if<Json>(&outcome);
        if (warning_.empty() || result == nullptr) return answer_(outcome);
        Json noted = result->is_object() ? *result : Json::object();
        noted.update({{"stored", false}, {"warning", warning_}});
        answer_(noted);
    }

private:
    std::function<void(const rpc::Outcome&)> answer_;
    std::mutex mutex_;
    std::string warning_;
};

Ref<Actor> actor_of(const rpc::Call& call, bool is_bulk = false) {
    return std::make_shared<const Actor>(Actor{Actor::Kind::operator_, call.connection->user(), is_bulk});
}

Command change_for(const rpc::Call& call, std::function<Json(Registry&)> run) {
    const auto reply = std::make_shared<ChangeReply>(call.answer);
    return {std::move(run), [reply](const rpc::Outcome& outcome) { reply->send(outcome); },
            [reply](const std::string& why) { reply->note_unstored(why); }, actor_of(call)};
}

/// A change of priority goes ahead of other clients' commands, but keeps its place among its own client's.
bool is_urgent(const rpc::Call& call) {
    const bool raises = call.method == "user.add" && call.params.is_object() &&
                        call.params.value("priority", Json("normal")) != "normal";
    return (raises || call.method == "user.priority" || call.method == "account.bar") &&
           !call.connection->has_earlier_calls();
}

/// The commands of one `batch` call. The first that fails stops the rest.
struct Batch {
    Batch(Json all, const rpc::Call& call)
        : commands(std::move(all)), reply(call.answer), unanswered(commands.size()) {}

    Json commands;
    ChangeReply reply;
    std::atomic<size_t> unanswered;
    std::mutex mutex;
    std::atomic<size_t> failed_at = SIZE_MAX;
    std::optional<Error> failure;
    std::map<size_t, Json> notices;  ///< the first few

    void fail(size_t position, const Error& error) {
        const std::lock_guard lock(mutex);
        if (position > failed_at) return;
        failed_at = position;
        failure = error;
    }

    void run(size_t position, Registry& registry) {
        if (position >= failed_at) return;
        try {
            const Params command(commands[position], {"method", "params"});
            const Method* method = find_method(command.text("method"));
            if (method == nullptr || method->effect != Method::Effect::change) {
                throw Error(Fault::method, "{} is not a method that changes the registry",
                            quote(command.text("method")));
            }
            const Json result = method->run(registry, commands[position]["params"]);
            const std::lock_guard lock(mutex);
            if (result.contains("notice") && notices.size() < most_notices) notices[position] = result["notice"];
        } catch (const Error& error) {
            fail(position, error);
            throw;
        }
    }

    void done(size_t position, const rpc::Outcome& outcome) {
        if (const auto* error = std::get_if<Error>(&outcome)) fail(position, *error);
        if (--unanswered != 0) return;
        Json result = {{"applied", std::min<size_t>(failed_at, commands.size())}};
        if (failure) result["error"] = {{"code", static_cast<int>(failure->fault())}, {"message", failure->what()}};
        for (const auto& [at, notice] : notices) result["notices"].push_back({{"position", at}, {"notice", notice}});
        reply.send(result);
    }
};

/// The rows that a connection has sent for an import so far.
struct Rows {
    struct Row {
        uint64_t number;
        std::variant<User, Account> entity;
        bool is_explicit = false;  ///< it gives a priority, or says whether the account is barred
    };

    std::deque<Row> rows;
    bool spoiled = false;
};

template <class Work>
void at_row(uint64_t row, Work work) {
    try {
        work();
    } catch (const Error& error) {
        throw Error(error.fault(), "row {}: {}", row, error.what());
    }
}

/// A roster that says nothing of it ends no emergency and lifts no bar.
void put_row(Registry& registry, const Rows::Row& row) {
    if (const auto* given = std::get_if<Account>(&row.entity)) {
        Account account = *given;
        const Ref<Account> known = registry.find<Account>(account.id);
        if (!known) check_plain_ids(account);
        if (known && !row.is_explicit) account.allow_service = known->allow_service;
        return registry.put(std::move(account));
    }
    User user = std::get<User>(row.entity);
    const Ref<User> known = registry.find<User>(user.id);
    if (!known) check_plain_id(user.id);
    if (row.is_explicit) registry.order_priority(user.id, user.priority);
    if (known && !row.is_explicit) user.priority = known->priority;
    registry.obey(user);
    registry.put_keeping_bearers(std::move(user));
}

bool is_dataplane_method(std::string_view name) {
    return name == "stats" || name == "capture.start" || name == "capture.read" || name == "capture.stop";
}

}  // namespace

rpc::Weight Api::dispatch(rpc::Call call) {
    rpc::Weight weight = rpc::Weight::light;
    const rpc::Outcome routed = rpc::attempt([&] { return weight = route(call), Json(); });
    if (std::holds_alternative<Error>(routed)) call.answer(routed);
    return weight;
}

rpc::Weight Api::route(rpc::Call& call) {
    if (traffic_.take(call)) return rpc::Weight::heavy;
    if (const Method* method = find_method(call.method)) {
        const bool urgent = is_urgent(call);
        registry_thread_.submit(change_for(call, [method, params = std::move(call.params)](
                                                     Registry& registry) { return method->run(registry, params); }),
                                urgent);
        if (method->effect == Method::Effect::change) return rpc::Weight::light;
    } else if (call.method == "batch") {
        batch(call);
        return rpc::Weight::light;
    } else if (call.method == "user.import" || call.method == "account.import") {
        import_rows(call);
    } else if (call.method == "status") {
        dataplane_.call("status", Json::object(),
                        [this, answer = call.answer](const rpc::Outcome& outcome) { answer(status(outcome)); });
    } else if (call.method == "role") {
        role(call);
    } else if (call.method == "reload") {
        services_.reload(actor_of(call), call.answer);
    } else if (call.method == "log") {
        read_log(call);
    } else if (call.method == "stats.reset") {
        incidents_.add({"counters", "reset", actor_of(call)});
        dataplane_.call(call.method, Json::object(), call.answer);
    } else if (is_dataplane_method(call.method)) {
        dataplane_.call(call.method, std::move(call.params), call.answer);
    } else if (call.method == "events.subscribe") {
        // First the data plane's news until now, so that none of it reaches the new subscriber.
        dataplane_.call("status", Json::object(), [this, call](const rpc::Outcome& status) {
            events_.note_dataplane(status);
            events_.subscribe(call);
        });
    } else {
        throw Error(Fault::method, "there is no method {}", quote(call.method));
    }
    return rpc::Weight::heavy;
}

void Api::batch(rpc::Call& call) {
    const size_t count = Params(call.params, {"commands"}).list("commands").size();
    if (count == 0 || count > longest_batch) throw Error(Fault::limit, "a batch holds 1 to {} commands", longest_batch);
    const auto batch = std::make_shared<Batch>(std::move(call.params["commands"]), call);
    std::vector<Command> commands;
    commands.reserve(count);
    const Ref<Actor> by = actor_of(call);
    for (size_t i = 0; i < count; i++) {
        commands.push_back({[raw = batch.get(), i](Registry& registry) { return raw->run(i, registry), Json(); },
                            [batch, i](const rpc::Outcome& outcome) { batch->done(i, outcome); },
                            [raw = batch.get()](const std::string& why) { raw->reply.note_unstored(why); }, by});
    }
    registry_thread_.submit(std::move(commands));
}

void Api::import_rows(rpc::Call& call) {
    const Ref<Config> config = services_.config();
    std::any& state = call.connection->state;
    if (!state.has_value()) state = std::make_shared<Rows>();
    auto import = std::any_cast<std::shared_ptr<Rows>>(state);
    // A part that is refused spoils the whole, even for a client that sends on regardless.
    const bool spoiled = std::exchange(import->spoiled, true);
    const Params params(call.params, {"rows", "more"});
    if (!params.flag("more")) state.reset();
    if (spoiled) throw Error("an earlier part of this import was refused");
    for (const Json& each : params.list("rows")) {
        const Params row(each, {"row", "record"});
        const uint64_t number = row.number("row", 1, UINT32_MAX, import->rows.size() + 1);
        at_row(number, [&] {
            if (import->rows.size() == config->max_users) {
                throw Error(Fault::limit, "the table holds {} users; raise dataplane.max_users", config->max_users);
            }
            const Json record = row.has("record") ? *row.find("record") : Json();
            if (call.method == "user.import") {
                import->rows.push_back({number, from_record<User>(record), record.contains("priority")});
            } else {
                import->rows.push_back(
                    {number, account_from(record, config->sip.realm), record.contains("deny_service")});
            }
        });
    }
    import->spoiled = false;
    if (params.flag("more")) return call.answer(Json{{"received", import->rows.size()}});
    const size_t count = import->rows.size();
    Command end = change_for(call, [count](Registry&) { return Json{{"imported", count}}; });
    constexpr size_t most_told_one_by_one = 100;
    end.by = actor_of(call, count > most_told_one_by_one);
    end.done = [this, done = end.done, by = end.by,
                what = fmt::format("{} {}s", count, call.method.substr(0, call.method.find('.')))](
                   const rpc::Outcome& outcome) {
        if (std::holds_alternative<Json>(outcome)) incidents_.add({"import", what, by});
        done(outcome);
    };
    registry_thread_.submit(Import{count,
                                   [all = std::move(import)](Registry& registry, size_t at) {
                                       at_row(all->rows[at].number, [&] { put_row(registry, all->rows[at]); });
                                   },
                                   std::move(end)});
}

void Api::role(const rpc::Call& call) {
    constexpr std::array<std::string_view, 2> roles{"standby", "active"};
    const Params params(call.params, {"role"});
    if (!params.has("role")) return call.answer(Json{{"role", roles[services_.is_active() ? 1 : 0]}});
    services_.set_role(position_among(params.text("role"), roles, "a role") == 1, actor_of(call), call.answer);
}

void Api::read_log(rpc::Call& call) {
    if (!call.params.contains("user")) return incidents_.read(std::move(call.params), call.answer);
    const auto name = [text = call.params["user"]](Registry& registry) {
        return text.is_string() ? Json(user_or_order_named(registry, text)) : text;
    };
    registry_thread_.submit({name, [this, params = call.params, answer = call.answer](const rpc::Outcome& id) mutable {
                                 if (std::holds_alternative<Error>(id)) return answer(id);
                                 params["user"] = std::get<Json>(id);
                                 incidents_.read(params, answer);
                             }});
}

Json Api::status(const rpc::Outcome& of_dataplane) const {
    const auto* dataplane = std::get_if<Json>(&of_dataplane);
    const Findings findings = health_.findings(of_dataplane);
    const RegistryThread::Totals& totals = registry_thread_.totals();
    const Ref<Config> config = services_.config();
    const bool is_active = services_.is_active();
    const Json standby = services_.standby();
    // A standby with no active box in sight has to take over. One that sees it must first have caught up.
    const bool is_behind =
        !is_active && standby.is_object() && standby["peer_role"] == "active" && standby["in_step"] == false;
    const auto is_own_problem = [](const Finding& each) { return each.stops_calls && each.check != "role"; };
    return {{"forwarding", is_active && findings.problems().empty()},
            {"role", is_active ? "active" : "standby"},
            {"fit", !is_behind && std::ranges::none_of(findings, is_own_problem)},
            {"standby", standby},
            {"problems", findings.problems()},
            {"warnings", findings.warnings()},
            {"findings", findings.to_json()},
            {"dataplane", dataplane != nullptr ? *dataplane : Json()},
            {"control",
             {{"version", IOPS_VERSION},
              {"pid", getpid()},
              {"config", config->path},
              {"config_digest", config->digest},
              {"users", totals.users.load()},
              {"max_users", config->max_users},
              {"raised", totals.raised.load()},
              {"groups", totals.groups.load()},
              {"bearers", totals.bearers.load()},
              {"bearers_down", totals.bearers_down.load()},
              {"peers", services_.peers()},
              {"changes", totals.changes.load()},
              {"table_bytes", registry_thread_.table_bytes()},
              {"group_bytes_used", totals.group_bytes.load()}}}};
}

}  // namespace iops

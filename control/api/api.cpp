#include "control/api/api.hpp"

#include "common/text.hpp"
#include "control/api/methods.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

constexpr size_t longest_batch = 4096;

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

Command change_for(const rpc::Call& call, std::function<Json(Registry&)> run) {
    const auto reply = std::make_shared<ChangeReply>(call.answer);
    return {std::move(run), [reply](const rpc::Outcome& outcome) { reply->send(outcome); },
            [reply](const std::string& why) { reply->note_unstored(why); }};
}

/// A change of priority goes ahead of other clients' commands, but keeps its place among its own client's.
bool is_urgent(const rpc::Call& call) {
    const bool raises = call.method == "user.add" && call.params.is_object() &&
                        call.params.value("priority", Json("normal")) != "normal";
    return (raises || call.method == "user.priority") && !call.connection->has_earlier_calls();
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
            method->run(registry, commands[position]["params"]);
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
        reply.send(result);
    }
};

/// The rows that a connection has sent for an import so far.
struct Rows {
    struct Row {
        uint64_t number;
        std::variant<User, Account> entity;
        bool gives_priority = false;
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

void put_row(Registry& registry, const Rows::Row& row) {
    if (const auto* account = std::get_if<Account>(&row.entity)) return registry.put(*account);
    User user = std::get<User>(row.entity);
    // A roster that says nothing of priority ends no emergency.
    if (const Ref<User> known =
            row.gives_priority || registry.raised().empty() ? nullptr : registry.find<User>(user.id))
        user.priority = known->priority;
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
    if (call.method == "user.show" || call.method == "group.show") {
        show_with_counters(call);
    } else if (const Method* method = find_method(call.method)) {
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
    } else if (call.method == "explain") {
        explain(call);
    } else if (call.method == "group.busiest") {
        busiest_groups(call);
    } else if (is_dataplane_method(call.method)) {
        dataplane_.call(call.method, std::move(call.params), call.answer);
    } else if (call.method == "events.subscribe") {
        events_.subscribe(call.connection);
        call.answer(Json(true));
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
    for (size_t i = 0; i < count; i++) {
        commands.push_back({[raw = batch.get(), i](Registry& registry) { return raw->run(i, registry), Json(); },
                            [batch, i](const rpc::Outcome& outcome) { batch->done(i, outcome); },
                            [raw = batch.get()](const std::string& why) { raw->reply.note_unstored(why); }});
    }
    registry_thread_.submit(std::move(commands));
}

void Api::import_rows(rpc::Call& call) {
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
            if (import->rows.size() == config_.max_users) {
                throw Error(Fault::limit, "the table holds {} users; raise dataplane.max_users", config_.max_users);
            }
            const Json record = row.has("record") ? *row.find("record") : Json();
            if (call.method == "user.import") {
                import->rows.push_back({number, from_record<User>(record), record.contains("priority")});
            } else {
                import->rows.push_back({number, account_from(record, config_.sip.realm)});
            }
        });
    }
    import->spoiled = false;
    if (params.flag("more")) return call.answer(Json{{"received", import->rows.size()}});
    const size_t count = import->rows.size();
    registry_thread_.submit(Import{count,
                                   [all = std::move(import)](Registry& registry, size_t at) {
                                       at_row(all->rows[at].number, [&] { put_row(registry, all->rows[at]); });
                                   },
                                   change_for(call, [count](Registry&) {
                                       return Json{{"imported", count}};
                                   })});
}

void Api::show_with_counters(rpc::Call& call) {
    const bool is_user = call.method == "user.show";
    const auto add_counters = [this, is_user, answer = call.answer](const rpc::Outcome& shown) {
        if (std::holds_alternative<Error>(shown)) return answer(shown);
        Json record = std::get<Json>(shown);
        const Json addresses = {{"addresses", record["addresses"]}};
        dataplane_.call("counters", addresses, [=, this](const rpc::Outcome& counted) mutable {
            Json& counters = record["counters"];
            if (const auto* traffic = std::get_if<Json>(&counted)) {
                counters = {{is_user ? "sent" : "packets", traffic->at("in")},
                            {is_user ? "received" : "copies", traffic->at("out")}};
            }
            is_user ? peers_.add_qos(record, answer) : answer(record);
        });
    };
    registry_thread_.submit({[method = find_method(call.method), params = std::move(call.params)](Registry& registry) {
                                 return method->run(registry, params);
                             },
                             add_counters});
}

void Api::explain(rpc::Call& call) {
    dataplane_.call("explain", std::move(call.params), [this, answer = call.answer](const rpc::Outcome& explained) {
        const auto* failure = std::get_if<Error>(&explained);
        if (failure != nullptr && failure->fault() != Fault::unavailable) return answer(explained);
        const std::vector<std::string> problems = health_.findings(dataplane_.call_now("status")).problems();
        if (failure != nullptr)
            return answer(problems.empty() ? *failure : Error(Fault::unavailable, "{}", join(problems, "; ")));
        Json verdict = std::get<Json>(explained);
        verdict["problems"] = problems;
        answer(verdict);
    });
}

void Api::busiest_groups(rpc::Call& call) {
    dataplane_.call("busiest", std::move(call.params), [this, answer = call.answer](const rpc::Outcome& outcome) {
        if (std::holds_alternative<Error>(outcome)) return answer(outcome);
        registry_thread_.submit({[unnamed = std::get<Json>(outcome)](Registry& registry) {
                                     Json rows = unnamed;
                                     for (Json& row : rows) {
                                         const Group* group =
                                             registry.group_at(Ip::parse(row["address"].get<std::string>()));
                                         row["id"] = group != nullptr ? group->id : "";
                                     }
                                     return rows;
                                 },
                                 answer});
    });
}

Json Api::status(const rpc::Outcome& of_dataplane) const {
    const auto* dataplane = std::get_if<Json>(&of_dataplane);
    const Findings findings = health_.findings(of_dataplane);
    const RegistryThread::Totals& totals = registry_thread_.totals();
    return {{"forwarding", findings.problems().empty()},
            {"problems", findings.problems()},
            {"warnings", findings.warnings()},
            {"findings", findings.to_json()},
            {"dataplane", dataplane != nullptr ? *dataplane : Json()},
            {"control",
             {{"version", IOPS_VERSION},
              {"pid", getpid()},
              {"config", config_.path},
              {"config_digest", config_.digest},
              {"users", totals.users.load()},
              {"max_users", config_.max_users},
              {"raised", totals.raised.load()},
              {"groups", totals.groups.load()},
              {"bearers", totals.bearers.load()},
              {"bearers_down", totals.bearers_down.load()},
              {"peers", peers_.status()},
              {"changes", totals.changes.load()},
              {"table_bytes", registry_thread_.table_bytes()},
              {"group_bytes_used", totals.group_bytes.load()}}}};
}

}  // namespace iops

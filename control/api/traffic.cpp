#include "control/api/traffic.hpp"

#include "control/api/methods.hpp"
#include "control/api/names.hpp"

namespace iops {
namespace {

/// The users in a list, a search's result or one user's record.
std::vector<Json*> users_in(Json& result) {
    if (result.contains("id")) return {&result};
    std::vector<Json*> users;
    for (Json& user : result.is_array() ? result : result["users"]) users.push_back(&user);
    return users;
}

Ip address_of(const Json& text) {
    return Ip::parse(text.get<std::string>());
}

/// Gives `source` and `destination` as addresses of one family.
Json with_addresses(Registry& registry, Json params) {
    const Params given(params, {"source", "destination", "ttl"});
    const auto addresses_for = [&](const char* key) -> std::vector<Ip> {
        const std::string& text = given.text(key);
        if (const rpc::Outcome parsed = rpc::attempt([&] { return Ip::parse(text).text(); }); parsed.index() == 0)
            return {Ip::parse(text)};
        const Json found = resolve_name(registry, {{"name", text}});
        return Params(found, {"id", "addresses", "prefixes"}).addresses("addresses");
    };
    const std::vector<Ip> sources = addresses_for("source");
    const std::vector<Ip> destinations = addresses_for("destination");
    const auto source = std::ranges::find_first_of(sources, destinations, {}, &Ip::family, &Ip::family);
    const bool agree = source != sources.end();
    params["source"] = (agree ? *source : sources.front()).text();
    params["destination"] =
        (agree ? *std::ranges::find(destinations, source->family(), &Ip::family) : destinations.front()).text();
    return params;
}

}  // namespace

bool Traffic::take(rpc::Call& call) {
    const Answer answer = call.answer;
    const auto run = [&] {
        return [method = find_method(call.method), params = std::move(call.params)](Registry& registry) {
            return method->run(registry, params);
        };
    };
    if (call.method == "user.list" || call.method == "user.search" || call.method == "user.raised") {
        ask_registry(run(), answer, [=, this](Json users) { add_last_heard(std::move(users), answer); });
    } else if (call.method == "user.show") {
        const Then add_qos = [=, this](Json user) { services_.add_qos(std::move(user), answer); };
        const Then count = [=, this](Json user) { add_counters(std::move(user), true, add_qos); };
        ask_registry(run(), answer, [=, this](Json user) { add_last_heard(std::move(user), count); });
    } else if (call.method == "group.show") {
        const Then add_talkers = [=, this](Json group) {
            group["talking"] = Json::array();
            find_talkers(
                {{"addresses", group["addresses"]}}, [=](const rpc::Outcome&) { answer(group); },
                [=](Json found) mutable {
                    if (!found.empty()) group["talking"] = found[0]["talking"];
                    answer(group);
                });
        };
        ask_registry(run(), answer, [=, this](Json group) { add_counters(std::move(group), false, add_talkers); });
    } else if (call.method == "group.talking") {
        find_talkers(Json::object(), answer, answer);
    } else if (call.method == "explain") {
        explain(call);
    } else if (call.method == "group.busiest") {
        busiest_groups(call);
    } else {
        return false;
    }
    return true;
}

void Traffic::ask_registry(std::function<Json(Registry&)> run, const Answer& answer, Then then) {
    registry_thread_.submit({std::move(run), [answer, then = std::move(then)](const rpc::Outcome& outcome) {
                                 std::holds_alternative<Json>(outcome) ? then(std::get<Json>(outcome))
                                                                       : answer(outcome);
                             }});
}

void Traffic::add_last_heard(Json result, Then then) {
    Json addresses = Json::array();
    for (const Json* user : users_in(result))
        addresses.insert(addresses.end(), user->at("addresses").begin(), user->at("addresses").end());
    if (addresses.empty()) return then(std::move(result));
    dataplane_.call("heard", {{"addresses", std::move(addresses)}},
                    [result = std::move(result), then = std::move(then)](const rpc::Outcome& outcome) mutable {
                        const auto* ages = std::get_if<Json>(&outcome);
                        if (ages == nullptr) return then(std::move(result));
                        size_t at = 0;
                        for (Json* user : users_in(result)) {
                            Json& last = (*user)["last_heard"];
                            for (size_t i = 0; i < user->at("addresses").size(); i++) {
                                const Json& age = ages->at(at++);
                                if (!age.is_null() && (last.is_null() || age < last)) last = age;
                            }
                        }
                        then(std::move(result));
                    });
}

void Traffic::add_counters(Json record, bool is_user, Then then) {
    const Json addresses = {{"addresses", record["addresses"]}};
    dataplane_.call("counters", addresses, [=, then = std::move(then)](const rpc::Outcome& counted) mutable {
        Json& counters = record["counters"];
        if (const auto* traffic = std::get_if<Json>(&counted)) {
            counters = {{is_user ? "sent" : "packets", traffic->at("in")},
                        {is_user ? "received" : "copies", traffic->at("out")}};
        }
        then(std::move(record));
    });
}

/// `then` gets the records of the groups that someone talks in, each with `talking`.
void Traffic::find_talkers(const Json& params, const Answer& answer, Then then) {
    dataplane_.call("talkers", params, [=, this, then = std::move(then)](const rpc::Outcome& outcome) {
        if (std::holds_alternative<Error>(outcome)) return answer(outcome);
        const auto name = [unnamed = std::get<Json>(outcome)](Registry& registry) {
            std::map<const Group*, std::set<std::string>> talkers;
            for (const auto& [address, sources] : unnamed.items()) {
                const Group* group = registry.group_at(Ip::parse(address));
                if (group == nullptr) continue;
                for (const Json& source : sources) {
                    for (const User* user : registry.users_at(address_of(source))) {
                        if (has(user->groups, group->id)) talkers[group].insert(user->id);
                    }
                }
            }
            Json groups = Json::array();
            for (const auto& [group, ids] : talkers)
                groups.emplace_back(describe_group(registry, *group))["talking"] = ids;
            return groups;
        };
        ask_registry(name, answer, then);
    });
}

void Traffic::explain(const rpc::Call& call) {
    const Answer answer = call.answer;
    const auto add_ids = [=, this](const Json& params, const Json& unnamed) {
        const auto name = [=](Registry& registry) {
            const auto id_or_null = [&](const Json& address) {
                const std::string ids = ids_at(registry, address_of(address));
                return ids.empty() ? Json() : Json(ids);
            };
            Json verdict = unnamed;
            for (const std::string end : {"source", "destination"})
                verdict.update({{end, params[end]}, {end + "_id", id_or_null(params[end])}});
            for (Json& frame : verdict["frames"])
                frame["to_id"] = id_or_null(frame["tunnelled"] == true
                                                ? Json(Endpoint::parse(frame["to"].get<std::string>()).address.text())
                                                : frame["to"]);
            return verdict;
        };
        ask_registry(name, answer, answer);
    };
    const auto ask = [=, this](const Json& params) {
        dataplane_.call("explain", params, [=, this](const rpc::Outcome& explained) {
            const auto* failure = std::get_if<Error>(&explained);
            if (failure != nullptr && failure->fault() != Fault::unavailable) return answer(explained);
            const std::vector<std::string> problems = health_.findings(dataplane_.call_now("status")).problems();
            if (failure != nullptr)
                return answer(problems.empty() ? *failure : Error(Fault::unavailable, "{}", join(problems, "; ")));
            Json verdict = std::get<Json>(explained);
            verdict["problems"] = problems;
            add_ids(params, verdict);
        });
    };
    ask_registry([params = call.params](Registry& registry) { return with_addresses(registry, params); }, answer, ask);
}

void Traffic::busiest_groups(rpc::Call& call) {
    dataplane_.call("busiest", std::move(call.params), [this, answer = call.answer](const rpc::Outcome& outcome) {
        if (std::holds_alternative<Error>(outcome)) return answer(outcome);
        const auto name = [unnamed = std::get<Json>(outcome)](Registry& registry) {
            Json rows = unnamed;
            for (Json& row : rows) row["id"] = ids_at(registry, address_of(row["address"]));
            return rows;
        };
        ask_registry(name, answer, answer);
    });
}

}  // namespace iops

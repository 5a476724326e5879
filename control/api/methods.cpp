#include "control/api/methods.hpp"

#include "common/error.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

constexpr uint64_t longest_page = 1000;

Json describe(const Registry& registry, const User& user) {
    Json record = to_record(user);
    record["listening"] = user.listening;
    record["expires"] = user.lifetime != 0 ? Json(user.lifetime / second) : Json();
    record["expires_in"] = user.lifetime != 0 ? Json((user.deadline - registry.now() + second - 1) / second) : Json();
    for (const Ip& address : user.addresses) {
        if (const auto mapped = registry.config().pools.to_application(address)) {
            record["application_addresses"].push_back(mapped->text());
        }
    }
    return record;
}

Json describe(const Registry& registry, const Group& group) {
    Json record = to_record(group);
    record["member_count"] = registry.roster(group).members;
    record["priority"] = name(registry.priority_of(group));
    return record;
}

Json describe(const Registry& /*registry*/, const Bearer& bearer) {
    Json record = to_record(bearer);
    record.erase("standing");
    record.update(to_record(bearer.outcome()));
    record["managed"] = bearer.managed;
    return record;
}

/// The digest is as good as the password for this realm, so only an export has it.
Json describe(const Registry& /*registry*/, const Account& account) {
    Json record = to_record(account);
    record.erase("ha1");
    record.erase("ha1_sha256");
    record["softphone"] = account.is_softphone;
    return record;
}

void add_details(const Registry& /*registry*/, const Entity& /*entity*/, Json& /*record*/) {}

void add_details(const Registry& registry, const Group& group, Json& record) {
    Json& members = record["members"] = Json::array();
    for (const User* member : registry.members(group)) members.push_back(member->id);
}

void add_details(const Registry& registry, const Bearer& bearer, Json& record) {
    std::set<std::string> groups;
    std::set<const User*> listeners;
    for (const Group* group : registry.groups_of(bearer)) {
        groups.insert(group->id);
        for (const User* member : registry.members(*group)) {
            if (has(member->listening, bearer.id)) listeners.insert(member);
        }
    }
    record["groups"] = groups;
    record["listener_count"] = listeners.size();
}

template <class T>
Json list(Registry& registry, const Json& given) {
    const Params params(given, {"after", "limit"});
    const uint64_t limit = params.number("limit", 1, longest_page, longest_page);
    Json page = Json::array();
    const ById<T>& all = registry.all<T>();
    for (auto each = all.upper_bound(params.text_or("after", "")); each != all.end() && page.size() < limit; ++each) {
        page.push_back(describe(registry, *each->second));
    }
    return page;
}

template <class T>
Json show(Registry& registry, const Json& params) {
    const T& entity = registry.get<T>(Params(params, {"id"}).text("id"));
    Json record = describe(registry, entity);
    add_details(registry, entity, record);
    return record;
}

Json export_accounts(Registry& registry, const Json& params) {
    Json page = list<Account>(registry, params);
    for (Json& record : page) record = to_record(registry.get<Account>(record["id"].get<std::string>()));
    return page;
}

Json list_raised(Registry& registry, const Json& params) {
    const uint64_t limit = Params(params, {"limit"}).number("limit", 1, longest_page, longest_page);
    Json page = Json::array();
    for (auto id = registry.raised().begin(); id != registry.raised().end() && page.size() < limit; ++id) {
        page.push_back(describe(registry, registry.get<User>(*id)));
    }
    return page;
}

Json get_settings(Registry& registry, const Json& given) {
    const Params params(given, {"key"});
    const Setting* only = params.has("key") ? &find_setting(params.text("key")) : nullptr;
    const Overrides overrides = registry.overrides();
    const Tuning tuning = with_overrides(registry.config().tuning, overrides);
    Json values = Json::array();
    for (const Setting& setting : settings()) {
        if (only != nullptr && only != &setting) continue;
        values.push_back({{"key", setting.key},
                          {"value", setting.get(tuning)},
                          {"source", overrides.contains(setting.key) ? "set" : "configuration"},
                          {"help", setting.help}});
    }
    return values;
}

template <class Work>
Method change(Work work) {
    return {[work](Registry& registry, const Json& params) { return work(registry, params), Json(true); }};
}

template <class T>
Method adding() {
    return change([](Registry& registry, const Json& params) { registry.put(from_record<T>(params)); });
}

Method removing(void (Registry::*remove)(std::string_view), const char* key = "id") {
    return change([=](Registry& registry, const Json& params) { (registry.*remove)(Params(params, {key}).text(key)); });
}

void user_add(Registry& registry, const Json& params) {
    User user = from_record<User>(params);
    params.contains("listening") ? registry.put(std::move(user)) : registry.put_keeping_bearers(std::move(user));
}

void user_priority(Registry& registry, const Json& given) {
    const Params params(given, {"id", "priority"});
    registry.set_priority(params.text("id"), parse_priority(params.text("priority")));
}

void user_listening(Registry& registry, const Json& given) {
    const Params params(given, {"id", "bearer", "listening"});
    registry.set_listening(params.text("id"), params.text("bearer"), params.flag("listening", std::nullopt));
}

}  // namespace

const Method* find_method(std::string_view name) {
    constexpr auto read = Method::Effect::read;
    static const std::map<std::string_view, Method> methods{
        {"user.add", change(user_add)},
        {"user.priority", change(user_priority)},
        {"user.listening", change(user_listening)},
        {"user.remove", removing(&Registry::remove_user)},
        {"user.list", {list<User>, read}},
        {"user.show", {show<User>, read}},
        {"user.raised", {list_raised, read}},
        {"group.add", adding<Group>()},
        {"group.remove", removing(&Registry::remove_group)},
        {"group.list", {list<Group>, read}},
        {"group.show", {show<Group>, read}},
        {"bearer.add", adding<Bearer>()},
        {"bearer.remove", removing(&Registry::remove_bearer)},
        {"bearer.list", {list<Bearer>, read}},
        {"bearer.show", {show<Bearer>, read}},
        {"account.add", change([](Registry& registry, const Json& params) {
             registry.put(account_from(params, registry.config().sip.realm));
         })},
        {"account.remove", removing(&Registry::remove_account)},
        {"account.list", {list<Account>, read}},
        {"account.show", {show<Account>, read}},
        {"account.export", {export_accounts, read}},
        {"set", adding<Override>()},
        {"unset", removing(&Registry::remove_override, "key")},
        {"get", {get_settings, read}},
    };
    const auto found = methods.find(name);
    return found != methods.end() ? &found->second : nullptr;
}

}  // namespace iops

#include "control/api/methods.hpp"

#include "common/error.hpp"
#include "control/api/names.hpp"
#include "control/registry/publisher.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

constexpr uint64_t longest_page = 1000;

Json describe(const Registry& registry, const User& user) {
    Json record = to_record(user);
    record["listening"] = user.listening;
    record["expires"] = user.lifetime != 0 ? Json(user.lifetime / second) : Json();
    record["expires_in"] = user.lifetime != 0 ? Json((user.deadline - registry.now() + second - 1) / second) : Json();
    // The data plane may have heard it since.
    record["last_heard"] = user.discovery ? Json(in_seconds(registry.now() - user.deadline + user.lifetime)) : Json();
    if (const Ref<Order> order = registry.find<Order>(user.id)) {
        record["override"] = to_record(*order);
        record["override"].erase("id");
    }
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
    const Delivered delivered = delivery_of(registry, group);
    record["delivered"] = {{"unicast", delivered.unicast}, {"bearers", delivered.bearers}};
    return record;
}

Json describe(const Registry& registry, const Order& order) {
    Json record = to_record(order);
    record["discovered"] = registry.find<User>(order.id) != nullptr;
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
Json describe(const Registry& registry, const Account& account) {
    Json record = to_record(account);
    record.erase("ha1");
    record.erase("ha1_sha256");
    record["softphone"] = account.is_softphone;
    record["barred"] = !account.allow_service;
    record["realm_matches"] = account.realm == registry.config().sip.realm;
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
    std::string id = Params(params, {"id"}).text("id");
    if constexpr (std::is_same_v<T, User> || std::is_same_v<T, Group>) id = id_named<T>(registry, id);
    const T& entity = registry.get<T>(id);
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
    for (const Priority priority : {Priority::emergency, Priority::imminent_peril}) {
        for (auto id = registry.raised().begin(); id != registry.raised().end() && page.size() < limit; ++id) {
            if (const auto& user = registry.get<User>(*id); user.priority == priority)
                page.push_back(describe(registry, user));
        }
    }
    return page;
}

/// It looks at a bounded number in each call, so that a search of a million holds up no emergency.
Json search_users(Registry& registry, const Json& given) {
    constexpr size_t most_looked_at = 10'000;
    const Params params(given, {"text", "after", "limit"});
    const uint64_t limit = params.number("limit", 1, longest_page, longest_page);
    const std::string text = lower(params.text_or("text", ""));
    const bool may_be_address = text.find_first_not_of("0123456789abcdef.:") == std::string::npos &&
                                text.find_first_of(".:") != std::string::npos;
    const auto is_in = [&](std::string_view id) { return lower(id).find(text) != std::string::npos; };
    const auto is_at = [&](const Ip& address) { return may_be_address && address.text().starts_with(text); };
    Json found = Json::array();
    const ById<User>& all = registry.all<User>();
    auto each = all.upper_bound(params.text_or("after", ""));
    for (size_t looked = 0; each != all.end() && found.size() < limit && looked < most_looked_at; ++each, looked++) {
        const User& user = *each->second;
        if (is_in(user.id) || std::ranges::any_of(user.addresses, is_at) || std::ranges::any_of(user.groups, is_in))
            found.push_back(describe(registry, user));
    }
    return {{"users", found}, {"next", each != all.end() ? Json(std::prev(each)->first) : Json()}};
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
    return {[work](Registry& registry, const Json& params) {
        return registry.require_active(), work(registry, params), Json(true);
    }};
}

template <class T>
Method adding() {
    return change([](Registry& registry, const Json& params) {
        T entity = from_record<T>(params);
        if (!registry.find<T>(entity.id)) check_plain_id(entity.id);
        registry.put(std::move(entity));
    });
}

Method removing(void (Registry::*remove)(std::string_view), const char* key = "id") {
    return change([=](Registry& registry, const Json& params) { (registry.*remove)(Params(params, {key}).text(key)); });
}

/// Its result stays `true`, as released, unless the caller asks with `notice` for what it should know.
Method with_notice(std::string (*work)(Registry&, const Json&)) {
    return {[work](Registry& registry, const Json& given) {
        registry.require_active();
        const bool is_wanted = given.is_object() && given.contains("notice");
        Json params = is_wanted ? given : Json();
        if (is_wanted) params.erase("notice");
        const std::string notice = work(registry, is_wanted ? params : given);
        return is_wanted && !notice.empty() ? Json{{"notice", notice}} : Json(true);
    }};
}

/// What the user loses by being replaced.
std::string losses(const User& before, const User& after) {
    std::vector<std::string> lost;
    if (after.priority < before.priority) lost.push_back(fmt::format("its {}", name(before.priority)));
    for (const Ip& address : before.addresses) {
        if (!has(after.addresses, address)) lost.push_back("the address " + address.text());
    }
    for (const std::string& group : before.groups) {
        if (!has(after.groups, group)) lost.push_back("the group " + group);
    }
    if (before.discovery && !after.discovery) lost.emplace_back("its discovery, until it publishes again");
    return join(lost, ", ");
}

std::string user_add(Registry& registry, const Json& params) {
    User user = from_record<User>(params);
    for (std::string& group : user.groups) group = id_named<Group>(registry, group);
    const Ref<User> before = registry.find<User>(user.id);
    if (!before) check_plain_id(user.id);
    registry.order_user(std::move(user), !params.contains("listening"));
    if (!before) return {};
    const std::string lost = losses(*before, registry.get<User>(before->id));
    return lost.empty() ? "" : fmt::format("replaced {}, who lost {}", before->id, lost);
}

std::string account_add(Registry& registry, const Json& params) {
    const std::string& realm = registry.config().sip.realm;
    const Account account = account_from(params, realm);
    const Ref<Account> before = registry.find<Account>(account.id);
    if (!before) check_plain_ids(account);
    registry.put(account);
    if (account.realm != realm) {
        return fmt::format(
            "the digest of {} is for the realm {}, and sip.realm is {}, so it cannot log in until one of them changes",
            account.id, account.realm, realm);
    }
    return before && !before->allow_service && account.allow_service ? "replaced " + account.id + ", which was barred"
                                                                     : "";
}

void account_bar(Registry& registry, const Json& params, bool is_barred) {
    const std::string name = Params(params, {"id"}).text("id");
    const Account* owner = registry.find<Account>(name) ? nullptr : registry.account_of(id_named<User>(registry, name));
    Account account = owner != nullptr ? *owner : registry.get<Account>(name);
    if (std::exchange(account.allow_service, !is_barred) == is_barred) registry.put(std::move(account));
}

/// The user of an override, who has to be discovered unless the caller says `away` or there is an override already.
std::string subject_of(const Registry& registry, const Params& params) {
    if (params.flag("away")) return params.text("id");
    const std::string id = user_or_order_named(registry, params.text("id"));
    return registry.find<Order>(id) ? id : registry.get<User>(id).id;
}

void user_priority(Registry& registry, const Json& given) {
    const Params params(given, {"id", "priority", "away"});
    const Priority priority = parse_priority(params.text("priority"));
    registry.order_priority(subject_of(registry, params), priority);
}

void user_membership(Registry& registry, const Json& given, bool is_member) {
    const Params params(given, {"id", "group", "away"});
    const std::string id = subject_of(registry, params);
    registry.order_membership(id, id_named<Group>(registry, params.text("group")), is_member);
}

void user_listening(Registry& registry, const Json& given) {
    const Params params(given, {"id", "bearer", "listening"});
    registry.set_listening(id_named<User>(registry, params.text("id")), params.text("bearer"),
                           params.flag("listening", std::nullopt));
}

}  // namespace

Json describe_group(const Registry& registry, const Group& group) {
    return describe(registry, group);
}

const Method* find_method(std::string_view name) {
    constexpr auto read = Method::Effect::read;
    static const std::map<std::string_view, Method> methods{
        {"user.add", with_notice(user_add)},
        {"user.join", change([](Registry& registry, const Json& params) { user_membership(registry, params, true); })},
        {"user.leave",
         change([](Registry& registry, const Json& params) { user_membership(registry, params, false); })},
        {"user.overrides", {list<Order>, read}},
        {"user.search", {search_users, read}},
        {"resolve", {resolve_name, read}},
        {"names", {name_addresses, read}},
        {"user.priority", change(user_priority)},
        {"user.listening", change(user_listening)},
        {"user.remove", change([](Registry& registry, const Json& params) {
             registry.remove_user(user_or_order_named(registry, Params(params, {"id"}).text("id")));
         })},
        {"user.list", {list<User>, read}},
        {"user.show", {show<User>, read}},
        {"user.raised", {list_raised, read}},
        {"group.add", adding<Group>()},
        {"group.remove", change([](Registry& registry, const Json& params) {
             registry.remove_group(id_named<Group>(registry, Params(params, {"id"}).text("id")));
         })},
        {"group.list", {list<Group>, read}},
        {"group.show", {show<Group>, read}},
        {"bearer.add", adding<Bearer>()},
        {"bearer.remove", removing(&Registry::remove_bearer)},
        {"bearer.list", {list<Bearer>, read}},
        {"bearer.show", {show<Bearer>, read}},
        {"account.add", with_notice(account_add)},
        {"account.bar", change([](Registry& registry, const Json& params) { account_bar(registry, params, true); })},
        {"account.unbar", change([](Registry& registry, const Json& params) { account_bar(registry, params, false); })},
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

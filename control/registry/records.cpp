#include "control/registry/records.hpp"

#include <set>

#include "common/config/config.hpp"
#include "common/config/tuning.hpp"
#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

constexpr std::array<std::string_view, 4> delivery_names{"auto", "unicast", "bearer", "both"};

Priority priority_in(const Params& params) {
    const Json* given = params.find("priority");
    if (given != nullptr && given->is_string()) return parse_priority(params.text("priority"));
    return params.flag("priority") ? Priority::emergency : Priority::normal;
}

constexpr std::array<std::string_view, 3> service_names{"any", "mcptt", "mcdata"};
constexpr std::array<const char*, 3> service_id_fields{"service_ids", "mcptt_ids", "mcdata_ids"};

Discovery discovery_from(const Json& record) {
    const Params params(record, {"account", "service", "available", "shared_with", "periodicity", "tag", "contact",
                                 "target", "path", "softphone"});
    return {params.text("account"),
            parse_service(params.text("service")),
            params.flag("available"),
            params.texts("shared_with"),
            static_cast<uint32_t>(params.number("periodicity", 1, max_lifetime_seconds, 1)),
            params.text("tag"),
            params.text("contact"),
            params.text_or("target", ""),
            params.texts("path"),
            params.flag("softphone")};
}

constexpr std::array<std::string_view, 5> state_names{"requested", "active", "inactive", "unreachable", "failed"};

/// What an operator can give too.
void read_endpoint(const Params& params, Standing& standing) {
    if (params.has("to")) standing.to = Endpoint::parse(params.text("to"));
    if (params.has("tmgi")) standing.tmgi = parse_tmgi(params.text("tmgi"));
}

Standing standing_from(const Json& record) {
    const Params params(record, {"state", "to", "tmgi", "priority", "cause", "failures"});
    Standing standing;
    standing.state = parse_choice<Standing::State>(params.text("state"), state_names, "a bearer's state");
    read_endpoint(params, standing);
    standing.priority = parse_priority(params.text("priority"));
    standing.cause = params.text_or("cause", "");
    standing.failures = static_cast<uint32_t>(params.number("failures", 0, UINT32_MAX, 0));
    return standing;
}

std::vector<uint32_t> areas_in(const Params& params, BearerKind kind) {
    std::set<uint32_t> areas;
    if (!params.has("areas")) return {};
    for (const Json& code : *params.find("areas")) {
        const std::string text = code.is_string() ? code.get<std::string>() : to_line(code);
        areas.insert(static_cast<uint32_t>(parse_number(text, 0, highest_area(kind), "an area code")));
        if (areas.size() > max_areas) throw Error(Fault::limit, "the limit is {} areas for a bearer", max_areas);
    }
    return {areas.begin(), areas.end()};
}

Json or_null(const std::string& text) {
    return text.empty() ? Json() : Json(text);
}

}  // namespace

std::string parse_tmgi(std::string_view text) {
    const std::vector<uint8_t> bytes = from_hex(text.starts_with("0x") ? text.substr(2) : text);
    if (bytes.size() != 3 && bytes.size() != 6) {
        throw Error("a TMGI has 6 hexadecimal digits of service ID, then optionally 6 of PLMN, like 00000199f907");
    }
    return to_hex(bytes);
}

std::string_view name(Standing::State state) {
    return state_names[static_cast<size_t>(state)];
}

Ssm parse_ssm(std::string_view text) {
    const size_t comma = text.find(',');
    if (comma == std::string_view::npos)
        throw Error("{} is not a source and a group, like 10.201.0.2,232.1.0.1", quote(text));
    return {Ip::parse(trim(text.substr(0, comma))), Ip::parse(trim(text.substr(comma + 1)))};
}

std::string text_of(const Ssm& ssm) {
    return ssm.source.text() + "," + ssm.group.text();
}

std::string_view name(Service service) {
    return service_names[static_cast<size_t>(service)];
}

Service parse_service(std::string_view text) {
    const auto* const found = std::find(service_names.begin(), service_names.end(), text);
    if (found == service_names.end()) throw Error("{} is not a service; choose mcptt or mcdata", quote(text));
    return static_cast<Service>(found - service_names.begin());
}

std::vector<std::string> texts_of(const std::vector<Ip>& addresses) {
    std::vector<std::string> texts;
    texts.reserve(addresses.size());
    for (const Ip& address : addresses) texts.push_back(address.text());
    return texts;
}

template <>
User from_record(const Json& record) {
    const Params params(record,
                        {"id", "addresses", "groups", "priority", "listening", "expires", "discovery", "added"});
    User user;
    user.id = params.text("id");
    user.addresses = params.addresses("addresses");
    user.groups = params.texts("groups");
    user.listening = params.texts("listening");
    user.priority = priority_in(params);
    user.lifetime = static_cast<Nanos>(params.number("expires", 1, max_lifetime_seconds, 0)) * second;
    if (const Json* discovery = params.find("discovery"))
        user.discovery = std::make_shared<const Discovery>(discovery_from(*discovery));
    if (const Json* added = params.find("added")) {
        if (!user.discovery || added->contains("discovery"))
            throw Error("`added` is for a user who has published since");
        user.added = std::make_shared<const User>(from_record<User>(*added));
    }
    return user;
}

Json to_record(const User& user) {
    Json record;
    record["id"] = user.id;
    record["addresses"] = texts_of(user.addresses);
    record["groups"] = user.groups;
    record["priority"] = name(user.priority);
    if (!user.listening.empty()) record["listening"] = user.listening;
    if (user.lifetime != 0) record["expires"] = user.lifetime / second;
    if (const Discovery* said = user.discovery.get()) {
        record["discovery"] = {{"account", said->account},         {"service", name(said->service)},
                               {"available", said->available},     {"shared_with", said->shared_with},
                               {"periodicity", said->periodicity}, {"tag", said->tag},
                               {"contact", said->contact}};
        if (!said->target.empty()) record["discovery"].update({{"target", said->target}, {"path", said->path}});
        if (said->is_softphone) record["discovery"]["softphone"] = true;
    }
    if (user.added) record["added"] = to_record(*user.added);
    return record;
}

template <>
Group from_record(const Json& record) {
    const Params params(record, {"id", "addresses", "bearers", "delivery", "tunnel_port", "service", "learned"});
    Group group;
    group.id = params.text("id");
    group.addresses = params.addresses("addresses");
    group.bearers = params.texts("bearers");
    group.delivery = parse_choice<Delivery>(params.text_or("delivery", "auto"), delivery_names, "a delivery");
    group.tunnel_port = static_cast<uint16_t>(params.number("tunnel_port", 1, UINT16_MAX, 0));
    group.service = parse_service(params.text_or("service", "any"));
    group.learned = params.flag("learned");
    return group;
}

Json to_record(const Group& group) {
    return {{"id", group.id},
            {"addresses", texts_of(group.addresses)},
            {"bearers", group.bearers},
            {"service", name(group.service)},
            {"learned", group.learned},
            {"delivery", delivery_names[static_cast<size_t>(group.delivery)]},
            {"tunnel_port", group.tunnel_port != 0 ? Json(group.tunnel_port) : Json()}};
}

template <>
Bearer from_record(const Json& record) {
    const Params params(record,
                        {"id", "to", "interface", "tmgi", "rate", "kind", "areas", "ssm", "dynamic_for", "standing"});
    Bearer bearer;
    bearer.id = params.text("id");
    bearer.kind = parse_bearer_kind(params.text_or("kind", "lte"));
    bearer.rate = parse_rate(params.text_or("rate", "off"));
    bearer.areas = areas_in(params, bearer.kind);
    if (params.has("ssm")) bearer.ssm = parse_ssm(params.text("ssm"));
    if (params.has("interface")) bearer.interface = require_interface_name(params.text("interface"));
    bearer.managed = !params.has("to") && !params.has("interface");
    if (bearer.managed) {
        if (params.has("tmgi"))
            throw Error("--tmgi goes with --to or --interface; a bearer that is requested gets its TMGI from the peer");
        bearer.dynamic_for = params.text_or("dynamic_for", "");
        if (const Json* standing = params.find("standing")) bearer.standing = standing_from(*standing);
    } else {
        bearer.standing.state = Standing::State::active;
        read_endpoint(params, bearer.standing);
    }
    return bearer;
}

Json to_record(const Standing& standing) {
    return {{"state", name(standing.state)},    {"to", standing.to ? Json(standing.to->text()) : Json()},
            {"tmgi", or_null(standing.tmgi)},   {"priority", name(standing.priority)},
            {"cause", or_null(standing.cause)}, {"failures", standing.failures}};
}

Json to_record(const Bearer& bearer) {
    Json record = {{"id", bearer.id},
                   {"kind", name(bearer.kind)},
                   {"rate", bearer.rate != 0 ? Json(format_rate(bearer.rate)) : Json()}};
    const Json standing = to_record(bearer.standing);
    record.update(bearer.managed ? Json{{"areas", bearer.areas},
                                        {"ssm", bearer.ssm ? Json(text_of(*bearer.ssm)) : Json()},
                                        {"dynamic_for", or_null(bearer.dynamic_for)},
                                        {"standing", standing}}
                                 : Json{{"to", standing["to"]}, {"tmgi", standing["tmgi"]}});
    if (!bearer.interface.empty()) record["interface"] = bearer.interface;
    return record;
}

template <>
Lease from_record(const Json& record) {
    return {{Params(record, {"id", "terms"}).text("id")}, to_line(record.at("terms"))};
}

Json to_record(const Lease& lease) {
    return {{"id", lease.id}, {"terms", Json::parse(lease.terms)}};
}

template <>
Order from_record(const Json& record) {
    const Params params(record, {"id", "priority", "joined", "left"});
    return {{params.text("id")}, priority_in(params), params.texts("joined"), params.texts("left")};
}

Json to_record(const Order& order) {
    return {{"id", order.id}, {"priority", name(order.priority)}, {"joined", order.joined}, {"left", order.left}};
}

template <>
Override from_record(const Json& record) {
    const Params params(record, {"key", "value"});
    const Json* value = params.find("value");
    Override setting;
    setting.id = params.text("key");
    setting.value = value != nullptr && value->is_number() ? to_line(*value) : params.text("value");
    return setting;
}

Json to_record(const Override& setting) {
    return {{"key", setting.id}, {"value", setting.value}};
}

template <>
Account from_record(const Json& record) {
    const Params params(record, {"id", "realm", "ha1", "service_ids", "mcptt_ids", "mcdata_ids", "groups",
                                 "deny_service", "deny_sharing", "allow_priority", "ha1_sha256", "softphone"});
    Account account;
    account.id = params.text("id");
    account.realm = params.text("realm");
    const auto digest = [&](const char* key, size_t digits) {
        std::string text = lower(params.text(key));
        if (text.size() != digits || text.find_first_not_of("0123456789abcdef") != std::string::npos)
            throw Error("{} has {} hexadecimal digits", key, digits);
        return text;
    };
    account.ha1 = digest("ha1", 32);
    if (params.has("ha1_sha256")) account.ha1_sha256 = digest("ha1_sha256", 64);
    account.is_softphone = params.flag("softphone");
    for (size_t service = 0; service < service_id_fields.size(); service++) {
        for (const std::string& id : params.texts(service_id_fields[service]))
            account.service_ids[id] = static_cast<Service>(service);
    }
    account.groups = params.texts("groups");
    account.allow_service = !params.flag("deny_service");
    account.allow_sharing = !params.flag("deny_sharing");
    account.allow_priority = params.flag("allow_priority");
    return account;
}

Account account_from(Json record, const std::string& realm) {
    constexpr size_t longest_password = 1024;
    if (!record.is_object() || record.contains("password") == record.contains("ha1"))
        throw Error("an account needs a password; add --password-stdin");
    if (!record.contains("realm")) record["realm"] = realm;
    if (record.contains("password")) {
        const Json secret = {{"id", record["id"]}, {"realm", record["realm"]}, {"password", record["password"]}};
        const Params params(secret, {"id", "realm", "password"});
        const std::string& password = params.text("password");
        if (password.empty() || password.size() > longest_password)
            throw Error("a password has 1 to {} bytes", longest_password);
        record["ha1"] = digest_ha1(params.text("id"), params.text("realm"), password);
        record["ha1_sha256"] = digest_ha1(params.text("id"), params.text("realm"), password, DigestAlgorithm::sha256);
        record.erase("password");
    }
    return from_record<Account>(record);
}

Json to_record(const Account& account) {
    Json record = {{"id", account.id},
                   {"realm", account.realm},
                   {"ha1", account.ha1},
                   {"groups", account.groups},
                   {"deny_service", !account.allow_service},
                   {"deny_sharing", !account.allow_sharing},
                   {"allow_priority", account.allow_priority}};
    if (!account.ha1_sha256.empty()) record["ha1_sha256"] = account.ha1_sha256;
    if (account.is_softphone) record["softphone"] = true;
    for (const char* field : service_id_fields) record[field] = Json::array();
    for (const auto& [id, service] : account.service_ids)
        record[service_id_fields[static_cast<size_t>(service)]].push_back(id);
    return record;
}

}  // namespace iops

#include "control/records.hpp"

#include "common/error.hpp"
#include "common/text.hpp"
#include "common/tuning.hpp"

namespace iops {
namespace {

constexpr std::array<std::string_view, 4> delivery_names{"auto", "unicast", "bearer", "both"};

Delivery parse_delivery(std::string_view text) {
    const auto* const found = std::find(delivery_names.begin(), delivery_names.end(), text);
    if (found == delivery_names.end())
        throw Error("{} is not a delivery; choose auto, unicast, bearer or both", quote(text));
    return static_cast<Delivery>(found - delivery_names.begin());
}

std::vector<Ip> addresses_in(const Params& params) {
    std::vector<Ip> addresses;
    for (const std::string& text : params.texts("addresses")) addresses.push_back(Ip::parse(text));
    return addresses;
}

Priority priority_in(const Params& params) {
    const Json* given = params.find("priority");
    if (given != nullptr && given->is_string()) return parse_priority(params.text("priority"));
    return params.flag("priority") ? Priority::emergency : Priority::normal;
}

std::string parse_tmgi(std::string_view text) {
    const std::vector<uint8_t> bytes = from_hex(text.starts_with("0x") ? text.substr(2) : text);
    if (bytes.size() != 3 && bytes.size() != 6) {
        throw Error("a TMGI has 6 hexadecimal digits of service ID, then optionally 6 of PLMN, like 00000199f907");
    }
    return to_hex(bytes);
}

}  // namespace

std::vector<std::string> texts_of(const std::vector<Ip>& addresses) {
    std::vector<std::string> texts;
    texts.reserve(addresses.size());
    for (const Ip& address : addresses) texts.push_back(address.text());
    return texts;
}

template <>
User from_record(const Json& record) {
    const Params params(record, {"id", "addresses", "groups", "priority", "listening", "expires"});
    User user;
    user.id = params.text("id");
    user.addresses = addresses_in(params);
    user.groups = params.texts("groups");
    user.listening = params.texts("listening");
    user.priority = priority_in(params);
    user.lifetime = static_cast<Nanos>(params.number("expires", 1, max_lifetime_seconds, 0)) * second;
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
    return record;
}

template <>
Group from_record(const Json& record) {
    const Params params(record, {"id", "addresses", "bearers", "delivery", "tunnel_port"});
    Group group;
    group.id = params.text("id");
    group.addresses = addresses_in(params);
    group.bearers = params.texts("bearers");
    group.delivery = parse_delivery(params.text_or("delivery", "auto"));
    group.tunnel_port = static_cast<uint16_t>(params.number("tunnel_port", 1, UINT16_MAX, 0));
    return group;
}

Json to_record(const Group& group) {
    return {{"id", group.id},
            {"addresses", texts_of(group.addresses)},
            {"bearers", group.bearers},
            {"delivery", delivery_names[static_cast<size_t>(group.delivery)]},
            {"tunnel_port", group.tunnel_port != 0 ? Json(group.tunnel_port) : Json()}};
}

template <>
Bearer from_record(const Json& record) {
    const Params params(record, {"id", "to", "tmgi", "rate"});
    Bearer bearer;
    bearer.id = params.text("id");
    bearer.to = Endpoint::parse(params.text("to"));
    if (params.has("tmgi")) bearer.tmgi = parse_tmgi(params.text("tmgi"));
    bearer.rate = parse_rate(params.text_or("rate", "off"));
    return bearer;
}

Json to_record(const Bearer& bearer) {
    return {{"id", bearer.id},
            {"to", bearer.to.text()},
            {"tmgi", bearer.tmgi.empty() ? Json() : Json(bearer.tmgi)},
            {"rate", bearer.rate != 0 ? Json(format_rate(bearer.rate)) : Json()}};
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

}  // namespace iops

#include "common/json.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {

std::string to_line(const Json& value, int indent) {
    return value.dump(indent, ' ', false, Json::error_handler_t::replace);
}

Params::Params(const Json& object, std::initializer_list<std::string_view> known) : object_(object) {
    if (object.empty()) return;
    if (!object.is_object()) throw Error("params must be an object");
    for (auto item = object.begin(); item != object.end(); ++item) {
        if (std::find(known.begin(), known.end(), item.key()) == known.end()) {
            throw Error("there is no parameter {}{}", quote(item.key()),
                        suggestion(item.key(), {known.begin(), known.end()}));
        }
    }
}

const Json* Params::find(const char* key) const {
    const auto found = object_.find(key);
    return found == object_.end() || found->is_null() ? nullptr : &*found;
}

const Json& Params::require(const char* key) const {
    const Json* value = find(key);
    if (value == nullptr) throw Error("the parameter {} is missing", key);
    return *value;
}

const std::string& Params::text(const char* key) const {
    const Json& value = require(key);
    if (!value.is_string()) throw Error("the parameter {} must be a string", key);
    return value.get_ref<const std::string&>();
}

std::string Params::text_or(const char* key, const std::string& fallback) const {
    return has(key) ? text(key) : fallback;
}

std::vector<std::string> Params::texts(const char* key) const {
    const Json* value = find(key);
    if (value == nullptr) return {};
    if (value->is_string()) return {value->get<std::string>()};
    if (!value->is_array() ||
        !std::all_of(value->begin(), value->end(), [](const Json& each) { return each.is_string(); })) {
        throw Error("the parameter {} must be a list of strings", key);
    }
    return value->get<std::vector<std::string>>();
}

std::vector<Ip> Params::addresses(const char* key) const {
    std::vector<Ip> parsed;
    for (const std::string& each : texts(key)) parsed.push_back(Ip::parse(each));
    return parsed;
}

uint64_t Params::number(const char* key, uint64_t least, uint64_t most, uint64_t fallback) const {
    const Json* value = find(key);
    if (value == nullptr) return fallback;
    return parse_number(value->is_string() ? value->get<std::string>() : to_line(*value), least, most, key);
}

bool Params::flag(const char* key, std::optional<bool> fallback) const {
    if (fallback && !has(key)) return *fallback;
    const Json& value = require(key);
    if (!value.is_boolean()) throw Error("the parameter {} must be true or false", key);
    return value.get<bool>();
}

const Json& Params::list(const char* key) const {
    const Json& value = require(key);
    if (!value.is_array()) throw Error("the parameter {} must be a list", key);
    return value;
}

}  // namespace iops

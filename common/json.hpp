// JSON, and reading a request's named parameters from it.
#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"

namespace iops {

using Json = nlohmann::json;

/// One line of JSON. Bytes that are not UTF-8 are replaced, so it never throws.
std::string to_line(const Json& value, int indent = -1);

/// Every getter throws an Error that names the parameter. A null counts as missing.
class Params {
public:
    /// Refuses any parameter that is not `known`, so that a misspelt one is not silently ignored.
    Params(const Json& object, std::initializer_list<std::string_view> known);

    [[nodiscard]] bool has(const char* key) const { return find(key) != nullptr; }
    [[nodiscard]] const std::string& text(const char* key) const;
    [[nodiscard]] std::string text_or(const char* key, const std::string& fallback) const;
    /// A list of strings, or one string, or none.
    [[nodiscard]] std::vector<std::string> texts(const char* key) const;
    [[nodiscard]] std::vector<Ip> addresses(const char* key) const;
    [[nodiscard]] uint64_t number(const char* key, uint64_t least, uint64_t most, uint64_t fallback) const;
    [[nodiscard]] bool flag(const char* key, std::optional<bool> fallback = false) const;
    [[nodiscard]] const Json& list(const char* key) const;
    [[nodiscard]] const Json* find(const char* key) const;

private:
    [[nodiscard]] const Json& require(const char* key) const;

    const Json& object_;
};

}  // namespace iops

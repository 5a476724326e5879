// Entities as JSON. One form serves the socket's `add` methods, its lists and the store.
#pragma once

#include "common/json.hpp"
#include "control/registry/entities.hpp"

namespace iops {

template <class T>
struct Kind;
template <>
struct Kind<User> {
    static constexpr std::string_view name = "user";
};
template <>
struct Kind<Group> {
    static constexpr std::string_view name = "group";
};
template <>
struct Kind<Bearer> {
    static constexpr std::string_view name = "bearer";
};
template <>
struct Kind<Account> {
    static constexpr std::string_view name = "account";
};
template <>
struct Kind<Lease> {
    static constexpr std::string_view name = "lease";
};
template <>
struct Kind<Override> {
    static constexpr std::string_view name = "setting";
};

/// Throws Error for a missing, unknown or malformed field. The registry checks the rest.
template <class T>
T from_record(const Json& record);
template <>
User from_record(const Json& record);
template <>
Group from_record(const Json& record);
template <>
Bearer from_record(const Json& record);
template <>
Override from_record(const Json& record);
template <>
Account from_record(const Json& record);
template <>
Lease from_record(const Json& record);
/// The same, for a record that may hold a password in place of its digest.
Account account_from(Json record, const std::string& realm);

Json to_record(const User& user);
Json to_record(const Group& group);
Json to_record(const Bearer& bearer);
Json to_record(const Override& setting);
Json to_record(const Account& account);
Json to_record(const Lease& lease);
Json to_record(const Standing& standing);

std::string_view name(Standing::State state);
/// Six or twelve hexadecimal digits, in lower case. Throws Error.
std::string parse_tmgi(std::string_view text);
/// "SOURCE,GROUP".
Ssm parse_ssm(std::string_view text);
std::string text_of(const Ssm& ssm);

std::string_view name(Service service);
Service parse_service(std::string_view text);

std::vector<std::string> texts_of(const std::vector<Ip>& addresses);

}  // namespace iops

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
struct Kind<Order> {
    static constexpr std::string_view name = "order";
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
template <>
Order from_record(const Json& record);
/// The same, for a record that may hold a password in place of its digest.
Account account_from(Json record, const std::string& realm);

Json to_record(const User& user);
Json to_record(const Group& group);
Json to_record(const Bearer& bearer);
Json to_record(const Override& setting);
Json to_record(const Account& account);
Json to_record(const Lease& lease);
Json to_record(const Order& order);
Json to_record(const Standing& standing);

/// The record with the entity's stamp, if it has one: for the store, and for the other box of a pair.
template <class T>
Json to_stamped_record(const T& entity) {
    Json record = to_record(entity);
    if (entity.stamp.term != 0) record["stamp"] = {entity.stamp.term, entity.stamp.sequence};
    return record;
}
template <class T>
T from_stamped_record(Json record) {
    Stamp stamp;
    if (const auto found = record.find("stamp"); found != record.end()) {
        stamp = {found->at(0), found->at(1)};
        record.erase(found);
    }
    T entity = from_record<T>(record);
    entity.stamp = stamp;
    return entity;
}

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

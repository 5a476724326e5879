// From what an operator types to a user or a group: its ID, one of its addresses, or a short name.
#pragma once

#include "common/json.hpp"
#include "control/registry/registry.hpp"

namespace iops {

/// The ID that the text stands for, or else the text. The short name of sip:alice@iops.example is alice. Throws Error
/// if it stands for several.
template <class T>
std::string id_named(const Registry& registry, const std::string& text);
/// The same for a user who may be away, and is known only by an order.
std::string user_or_order_named(const Registry& registry, const std::string& text);

/// Throws Error for a new ID that would look like another: one with an invisible character, a curly quote at an end, or
/// an accent that is not composed (Unicode's NFC).
void check_plain_id(const std::string& id);
void check_plain_ids(const Account& account);

/// The socket's method `resolve`: the ID and the addresses of a user or a group.
Json resolve_name(Registry& registry, const Json& params);
/// The IDs of those who have that address, or its application address, joined by "+". Empty if there are none.
std::string ids_at(const Registry& registry, const Ip& address);
/// The socket's method `names`: the same for many.
Json name_addresses(Registry& registry, const Json& params);

}  // namespace iops

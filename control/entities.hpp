// What the registry holds. An entity never changes once it is in: a change replaces it, so any thread may keep one.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"

namespace iops {

inline constexpr size_t max_id_bytes = 255;
inline constexpr size_t max_user_addresses = 4;
inline constexpr size_t max_user_groups = 256;
inline constexpr size_t max_address_identities = 8;
inline constexpr size_t max_group_members = 16384;
inline constexpr size_t max_bearers = 1024;
inline constexpr uint64_t max_lifetime_seconds = 30 * 24 * 3600;

struct Entity {
    std::string id;
    /// Its key in the store. The registry gives it, and it lasts across replacements.
    int64_t row = 0;
};

/// A discovered user (TS 23.180 10.2.3).
struct User : Entity {
    std::vector<Ip> addresses;
    std::vector<std::string> groups;
    std::vector<std::string> listening;  ///< bearers
    Priority priority = Priority::normal;
    Nanos lifetime = 0;  ///< 0: it never expires
    Nanos deadline = 0;  ///< not stored: after a restart the lifetime begins again
};

enum class Delivery : uint8_t { automatic, unicast, bearer, both };

struct Group : Entity {
    std::vector<Ip> addresses;  ///< one for each family at most
    std::vector<std::string> bearers;
    Delivery delivery = Delivery::automatic;
    uint16_t tunnel_port = 0;
};

struct Bearer : Entity {
    Endpoint to;
    std::string tmgi;
    uint64_t rate = 0;
};

/// A setting that `iopsctl set` changed. Its id is the setting's key.
struct Override : Entity {
    std::string value;
};

template <class T>
using Ref = std::shared_ptr<const T>;

template <class List, class Item>
bool has(const List& list, const Item& item) {
    return std::find(list.begin(), list.end(), item) != list.end();
}

}  // namespace iops

// What the registry holds. An entity never changes once it is in: a change replaces it, so any thread may keep one.
#pragma once

#include <algorithm>
#include <map>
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
inline constexpr size_t max_service_ids = 8;
inline constexpr size_t max_share_list = 256;
inline constexpr uint64_t max_lifetime_seconds = 30 * 24 * 3600;

struct Entity {
    std::string id;
    /// Its key in the store. The registry gives it, and it lasts across replacements.
    int64_t row = 0;
};

/// An ID or a group that an operator gave without a service goes with either.
enum class Service : uint8_t { any, mcptt, mcdata };
inline bool go_together(Service a, Service b) {
    return a == Service::any || b == Service::any || a == b;
}

/// What a user who announced itself said, besides its addresses, groups and priority (TS 23.180 table 10.2.2.3-1).
struct Discovery {
    std::string account;
    Service service = Service::any;
    bool available = true;
    std::vector<std::string> shared_with;  ///< none: everyone
    uint32_t periodicity = 0;              ///< seconds
    std::string tag;                       ///< names this state, for a request that only renews it
    std::string contact;                   ///< where the protocol that it used can reach it

    bool operator==(const Discovery&) const = default;
};

/// A discovered user (TS 23.180 10.2.3).
struct User : Entity {
    std::vector<Ip> addresses;
    std::vector<std::string> groups;
    std::vector<std::string> listening;  ///< bearers
    Priority priority = Priority::normal;
    Nanos lifetime = 0;                          ///< 0: it never expires
    Nanos deadline = 0;                          ///< not stored: after a restart the lifetime begins again
    std::shared_ptr<const Discovery> discovery;  ///< null: an operator added the user

    [[nodiscard]] Service service() const { return discovery ? discovery->service : Service::any; }
};

enum class Delivery : uint8_t { automatic, unicast, bearer, both };

struct Group : Entity {
    std::vector<Ip> addresses;  ///< one for each family at most
    std::vector<std::string> bearers;
    Delivery delivery = Delivery::automatic;
    uint16_t tunnel_port = 0;
    Service service = Service::any;
    bool learned = false;  ///< from a discovery request; it goes with its last member
};

/// An IOPS MC ID, with the authorisations of TS 23.180 A.3.
struct Account : Entity {
    std::string realm;
    std::string ha1;  ///< the digest of name, realm and password (RFC 2617 3.2.2.2)
    std::map<std::string, Service> service_ids;
    std::vector<std::string> groups;  ///< none: any
    bool allow_service = true;
    bool allow_sharing = true;
    bool allow_priority = false;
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

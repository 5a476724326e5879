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
#include "common/config/bearers.hpp"
#include "control/registry/spellings.hpp"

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
/// How long unicast goes on beside a bearer that a member has just taken up: time to see a Map, and to act on it.
inline constexpr Nanos overlap_time = 600 * millisecond;

/// In a pair, names the change that made an entity. A term is one spell of one box as the active one.
struct Stamp {
    uint64_t term = 0;  ///< random; 0: the box was alone
    uint64_t sequence = 0;

    bool operator==(const Stamp&) const = default;
};

struct Entity {
    std::string id;
    /// Its key in the store. The registry gives it, and it lasts across replacements, except that a user who publishes
    /// an address in a shared /64 takes a new one. So the rows say who published last, also after a restart.
    int64_t row = 0;
    Stamp stamp{};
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
    std::string target{};                  ///< how to name the handset, if that is a proxy or it is a softphone
    std::vector<std::string> path{};       ///< and the hops that lead on from there
    bool is_softphone = false;             ///< it only registered, and understands nothing that we send

    bool operator==(const Discovery&) const = default;
};

/// Another account has claimed some of a user's addresses.
struct Contest {
    std::vector<Ip> addresses;
    Nanos until = 0;  ///< it loses them unless it renews before this
};

/// A discovered user (TS 23.180 10.2.3).
struct User : Entity {
    std::vector<Ip> addresses;
    std::vector<std::string> groups;
    std::vector<std::string> listening;  ///< bearers
    Priority priority = Priority::normal;
    Nanos lifetime = 0;                          ///< 0: it never expires
    Nanos deadline = 0;                          ///< not stored: after a restart the lifetime begins again
    Nanos overlap_until = 0;                     ///< not stored: until then it gets unicast whatever it listens to
    std::shared_ptr<const Discovery> discovery;  ///< null: an operator added the user
    std::shared_ptr<const User> added;           ///< as an operator added it, before it published. That comes back.
    std::shared_ptr<const Contest> contest;      ///< not stored
    /// Not stored: with `Discovery::tag`, it names the latest renewal. Nothing after a restart, when any will do.
    std::optional<uint32_t> renewal;

    [[nodiscard]] Service service() const { return discovery ? discovery->service : Service::any; }
};

/// Whether a discovered user's handset has moved or restarted, and so knows nothing of bearers.
inline bool has_moved(const User& before, const User& after) {
    return before.discovery && after.discovery &&
           (before.discovery->contact != after.discovery->contact ||
            before.discovery->target != after.discovery->target || before.addresses != after.addresses);
}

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
    std::string ha1;         ///< the digest of name, realm and password (RFC 2617 3.2.2.2)
    std::string ha1_sha256;  ///< empty if the password was set before we had that
    std::map<std::string, Service> service_ids;
    std::vector<std::string> groups;  ///< none: any
    bool allow_service = true;
    bool allow_sharing = true;
    bool allow_priority = false;
    bool is_softphone = false;  ///< a REGISTER discovers its user, and it may call by INVITE

    /// The service of that ID, if it is one of the account's.
    [[nodiscard]] std::optional<Service> service_of(std::string_view service_id) const {
        const auto found =
            std::ranges::find_if(service_ids, [&](const auto& each) { return same_id(each.first, service_id); });
        return found != service_ids.end() ? std::optional(found->second) : std::nullopt;
    }
    [[nodiscard]] bool may_join(std::string_view group) const { return groups.empty() || has_id(groups, group); }
};

/// The source and the group of a 5G session that takes plain IP multicast.
struct Ssm {
    Ip source;
    Ip group;

    bool operator==(const Ssm&) const = default;
};

/// How a bearer stands with the network that grants it.
struct Standing {
    enum class State : uint8_t {
        requested,
        active,       ///< the only state in which it carries packets
        inactive,     ///< a multicast session between calls
        unreachable,  ///< it was granted, but its peer does not answer now
        failed,
    };

    State state = State::requested;
    std::string tmgi{};
    std::optional<Endpoint> to{};
    Priority priority = Priority::normal;  ///< the class whose ARP it has
    std::string cause{};                   ///< of the latest failure, until that is mended
    uint32_t failures = 0;

    bool operator==(const Standing&) const = default;
};

/// An LTE MBMS bearer or a 5G MBS session.
struct Bearer : Entity {
    BearerKind kind = BearerKind::lte;
    bool managed = false;  ///< we request it from a peer. Otherwise an operator gave its standing.
    uint64_t rate = 0;
    std::vector<uint32_t> areas;  ///< none: those of the configuration
    std::optional<Ssm> ssm;
    std::string dynamic_for;  ///< the group whose call it lasts for; empty: it is pre-established
    std::string interface;    ///< not empty: it has no endpoint, and its packets go into this interface
    Standing standing;
    Nanos overlap_until = 0;  ///< not stored: until then its listeners get unicast too
    /// Not stored: why the data plane doubts that its copies arrive. They are still sent, but so is unicast.
    std::string obstacle;

    [[nodiscard]] bool carries() const { return standing.state == Standing::State::active; }
    [[nodiscard]] bool has_way_in() const { return standing.to || !interface.empty(); }
    /// Whether handsets may know of it.
    [[nodiscard]] bool is_announced() const { return has_way_in() && !standing.tmgi.empty(); }
    /// Its standing as an operator sees it.
    [[nodiscard]] Standing outcome() const {
        Standing shown = standing;
        if (!carries() || obstacle.empty()) return shown;
        shown.state = Standing::State::unreachable;
        shown.cause = obstacle;
        return shown;
    }
    /// Whether what was granted for the one can serve the other.
    [[nodiscard]] bool is_like(const Bearer& other) const {
        return kind == other.kind && managed == other.managed && ssm == other.ssm;
    }
};

/// Something that a peer holds for us, which must be given back even after a restart. The registry only keeps it.
struct Lease : Entity {
    std::string terms;  ///< JSON
};

/// A setting that `iopsctl set` changed. Its id is the setting's key.
struct Override : Entity {
    std::string value;
};

/// What an operator has decided for the user with this ID. It holds whatever the handset publishes, and while the user
/// is away.
struct Order : Entity {
    Priority priority = Priority::normal;  ///< the least that the user has
    std::vector<std::string> joined;       ///< groups
    std::vector<std::string> left;

    [[nodiscard]] bool is_void() const { return priority == Priority::normal && joined.empty() && left.empty(); }
};

/// Calls `visit.operator()<T>()` for each kind of entity. None names one of a later kind.
template <class Visit>
void for_each_kind(Visit visit) {
    [&]<class... T>(std::tuple<T...>*) {
        (visit.template operator()<T>(), ...);
    }(static_cast<std::tuple<Override, Account, Lease, Bearer, Group, Order, User>*>(nullptr));
}

template <class T>
using Ref = std::shared_ptr<const T>;

template <class List, class Item>
bool has(const List& list, const Item& item) {
    return std::find(list.begin(), list.end(), item) != list.end();
}

}  // namespace iops

// The users, groups and bearers of the site, and the rules between them.
//
// It is a plain state machine: no thread, socket, file or clock of its own. Every change goes into a journal, from
// which it is either stored and published, or undone.
#pragma once

#include <map>
#include <set>
#include <unordered_map>
#include <variant>

#include "common/config/config.hpp"
#include "control/registry/entities.hpp"

namespace iops {

/// Why a user was removed, or lost an address.
enum class Departure : uint8_t { by_operator, expired, withdrawn, evicted };

/// Who makes a change.
struct Actor {
    enum class Kind : uint8_t { operator_, account, other_box };

    Kind kind;
    std::string name;
    bool is_bulk = false;  ///< an import or a catch-up, whose routine changes are not worth telling one by one
};

template <class T>
struct Change {
    Ref<T> before;  ///< null: it was added
    Ref<T> after;   ///< null: it was removed
    Departure departure = Departure::by_operator;
    bool transient = false;  ///< it is not stored
    Ref<Actor> by{};         ///< null: the forwarder itself

    [[nodiscard]] const T& subject() const { return after ? *after : *before; }
};
using AnyChange = std::variant<Change<User>, Change<Group>, Change<Bearer>, Change<Override>, Change<Account>,
                               Change<Lease>, Change<Order>>;

inline bool is_transient(const AnyChange& any) {
    return std::visit([](const auto& change) { return change.transient; }, any);
}

template <class T>
using ById = std::map<std::string_view, Ref<T>>;

/// One handset in a group, in one family. Its identities share the seat.
struct Seat {
    Ip address;                            ///< where its copies go: of those in its /64, the one published last
    Priority priority = Priority::normal;  ///< the highest of all the identities at the address
    uint8_t listening = 0;                 ///< a bit for each of the group's bearers
    bool overlapping = false;              ///< it gets unicast for now, whatever it listens to

    bool operator==(const Seat&) const = default;
};

struct Roster {
    std::vector<Seat> seats;  ///< sorted by address
    size_t members = 0;
};

/// What the table may now be wrong about.
struct Stale {
    std::vector<Ip> addresses;  ///< handset keys
    std::set<Ip> group_addresses;
    bool runtime_config = false;
};

/// Throws Error unless the text can be an ID.
void check_id(const std::string& id);

/// A method that throws Error may have done part of its work. The caller undoes that with `roll_back`.
class Registry {
public:
    explicit Registry(const Config& config) : config_(std::make_shared<const Config>(config)) {
        users_by_address_.reserve(2 * size_t{config.max_users});  // growing it would hold up an emergency
    }

    void set_time(Nanos now) { now_ = now; }
    [[nodiscard]] Nanos now() const { return now_; }
    [[nodiscard]] const Config& config() const { return *config_; }
    [[nodiscard]] const Ref<Config>& shared_config() const { return config_; }
    /// It must have the same sizes and the same IPv6 prefix length.
    void reconfigure(Ref<Config> config);
    /// Fails the bearers whose peer is no longer in the configuration.
    void fail_orphaned_bearers();
    /// For the changes that follow.
    void set_actor(Ref<Actor> actor) { actor_ = std::move(actor); }

    // Each adds the entity, or replaces the one that has its id.
    void put(User user);
    /// The same, but a user who is known keeps the bearers that it listens to.
    void put_keeping_bearers(User user);
    void put(Group group);
    /// A managed bearer keeps the standing of the one that it replaces, if they are alike.
    void put(Bearer bearer);
    void put(Lease lease);
    void put(Override setting);
    /// Its user takes up its groups, and is raised to its priority. One that is void is removed.
    void put(Order order);
    /// Its discovered users lose whatever it no longer allows.
    void put(Account account);
    /// Takes back what the store held, even if today's configuration would refuse it.
    template <class T>
    void restore(T entity) {
        next_row_ = std::max(next_row_, entity.row + 1);
        if constexpr (std::is_same_v<T, Bearer>) {
            if (entity.managed && !config_->bearers.can_request(entity.kind)) entity.standing = without_peer();
        }
        apply<T>({find_exactly<T>(entity.id), with_deadline(std::move(entity))});
        journal_.clear();
    }

    /// Shares an entity of another registry, and the groups that it needs.
    template <class T>
    void adopt(const Ref<T>& entity, const Registry& other) {
        if constexpr (std::is_same_v<T, User>) {
            for (const std::string& group : entity->groups) {
                if (!find_exactly<Group>(group)) adopt(other.find<Group>(group), other);
            }
        }
        next_row_ = other.next_row_;
        apply<T>({find_exactly<T>(entity->id), entity});
    }

    /// With what was ordered for it, even if it is away.
    void remove_user(std::string_view id);
    /// Its members stay discovered.
    void remove_group(std::string_view id);
    /// Its listeners go back to unicast.
    void remove_bearer(std::string_view id);
    /// Its users stop being discovered.
    void remove_account(std::string_view id);
    /// Starts the user's lifetime again, which ends any contest.
    void renew(std::string_view id, uint32_t renewal);
    /// The user loses those addresses, and with its last one is no longer discovered. If an operator had added it, it
    /// then goes back to that, without any address that is another's now.
    void take_addresses(std::string_view id, const std::vector<Ip>& addresses, Departure why);
    /// Unless the user renews by then, or is in priority state, it loses the address.
    void contest(std::string_view id, const Ip& address, Nanos until);
    void remove_override(std::string_view key);
    void set_priority(std::string_view id, Priority priority);
    /// An operator's word, which stands. The user may be away.
    void order_priority(const std::string& id, Priority priority);
    void order_membership(const std::string& id, std::string_view group, bool is_member);
    /// Adds the user as an operator gives it, in place of all that was ordered for it.
    void order_user(User user, bool keeps_bearers);
    /// Brings a user that is about to be put into line with its order.
    void obey(User& user) const;
    /// With `overlap`, a new listener's unicast copies stop only after overlap_time.
    void set_listening(std::string_view id, const std::string& bearer, bool listening, bool overlap = false);
    void set_standing(std::string_view id, Standing standing);
    /// Stops the bearer's use without writing to the store, so that a full disk cannot keep listeners from unicast.
    void suspend(std::string_view id);
    /// Gives each bearer the obstacle that stands under its ID, or none.
    void set_obstacles(const std::map<std::string, std::string>& obstacles);
    void remove_lease(std::string_view id);
    /// Ends up to `most` overlaps, or if there are none to end, removes that many users whose time is up.
    void expire(size_t most);
    [[nodiscard]] bool has_expired() const {
        return is_due(bearer_overlaps_) ||
               (!is_standby() && (is_due(deadlines_) || is_due(contests_) || is_due(user_overlaps_)));
    }

    // A box of a pair. These are in replica.cpp.
    /// Stamps every change from now on. `silence` is how long it has had no news of renewals.
    void begin_term(uint64_t term, Nanos silence);
    /// Stamps what was made while the box was alone.
    void stamp_the_unstamped();
    /// From now on it refuses to change, with that message, except through `mirror`. Nothing expires.
    void stand_by(std::string refusal);
    [[nodiscard]] bool is_standby() const { return !refusal_.empty(); }
    void require_active() const;
    /// Whether the data plane takes calls.
    void set_forwarding(bool forwarding);
    [[nodiscard]] bool is_forwarding() const { return forwarding_; }
    /// Notes how far the term has come. Call it at the end of each commit.
    void record_history();
    /// Takes in what the other box holds, even if this box's configuration would refuse it.
    void inherit(User user);
    void inherit(Bearer bearer) { replace_bearer(std::move(bearer)); }
    /// Makes a change that the active box made. Of `before` it reads only the ID.
    void mirror(const AnyChange& change);

    template <class T>
    [[nodiscard]] const ById<T>& all() const {
        return std::get<ById<T>>(entities_);
    }
    /// A user or a group is found by any spelling of its ID.
    template <class T>
    [[nodiscard]] Ref<T> find(std::string_view id) const {
        const Spellings* spellings = std::is_same_v<T, User>    ? &user_spellings_
                                     : std::is_same_v<T, Group> ? &group_spellings_
                                     : std::is_same_v<T, Order> ? &order_spellings_
                                                                : nullptr;
        const auto found = spellings != nullptr ? spellings->find(all<T>(), id) : all<T>().find(id);
        return found != all<T>().end() ? found->second : nullptr;
    }
    template <class T>
    [[nodiscard]] Ref<T> find_exactly(std::string_view id) const {
        const auto found = all<T>().find(id);
        return found != all<T>().end() ? found->second : nullptr;
    }
    /// Throws an Error that says how to add or list them.
    template <class T>
    [[nodiscard]] const T& get(std::string_view id) const {
        return *share<T>(id);
    }

    /// With sgi.ipv6_prefix_length = 64, any address of a /64 finds its holders.
    [[nodiscard]] std::span<const User* const> users_at(const Ip& address) const;
    [[nodiscard]] std::optional<Priority> priority_at(const Ip& address) const;
    [[nodiscard]] const Account* account_of(std::string_view service_id) const;
    [[nodiscard]] const Group* group_at(const Ip& address) const;
    [[nodiscard]] const Roster& roster(const Group& group) const { return rosters_.at(group.id); }
    [[nodiscard]] std::vector<const User*> members(const Group& group) const;
    [[nodiscard]] std::vector<const Group*> groups_of(const Bearer& bearer) const;
    /// The highest class among its members (TS 23.180 10.5.1.4).
    [[nodiscard]] Priority priority_of(const Group& group) const;
    [[nodiscard]] Overrides overrides() const;
    [[nodiscard]] size_t accounts_of_other_realms() const {
        const auto own = accounts_by_realm_.find(config_->sip.realm);
        return all<Account>().size() - (own != accounts_by_realm_.end() ? own->second : 0);
    }
    /// The users in priority state.
    [[nodiscard]] const std::set<std::string>& raised() const { return raised_; }

    [[nodiscard]] const std::vector<AnyChange>& journal() const { return journal_; }
    /// Undoes all but the first `length` changes of the journal.
    void roll_back(size_t length);
    [[nodiscard]] Stale& stale() { return stale_; }
    /// The journal is stored and the table is up to date.
    void settle();

private:
    template <class T>
    using Deadlines = std::set<std::pair<Nanos, const T*>>;

    template <class T>
    [[nodiscard]] bool is_due(const Deadlines<T>& deadlines) const {
        return !deadlines.empty() && deadlines.begin()->first <= now_;
    }
    static Standing without_peer() {
        return {.state = Standing::State::failed, .cause = "its peer is no longer in the configuration"};
    }
    /// For an entity that a change of ours makes.
    template <class T>
    [[nodiscard]] Ref<T> stamped(T entity) const {
        entity.stamp = term_ != 0 ? Stamp{term_, sequence_ + 1} : Stamp{};
        return with_deadline(std::move(entity));
    }
    template <class T>
    [[nodiscard]] Ref<T> with_deadline(T entity) const {
        if constexpr (std::is_same_v<T, User>) {
            if (entity.lifetime != 0 && entity.deadline == 0) entity.deadline = now_ + entity.lifetime;
        }
        return std::make_shared<const T>(std::move(entity));
    }
    /// The same as `get`.
    template <class T>
    [[nodiscard]] Ref<T> share(std::string_view id) const;
    template <class T>
    void replace(T entity, bool transient = false);
    template <class T>
    void apply(Change<T> change);
    template <class T>
    void exchange(const Ref<T>& before, const Ref<T>& after);
    void relink(const User* before, const User* after);
    void relink(const Group* before, const Group* after);
    void relink(const Account* before, const Account* after);
    void relink(const Bearer* before, const Bearer* after);
    void relink(const Override* before, const Override* after);
    void relink(const Order* before, const Order* after);
    void relink(const Lease* /*before*/, const Lease* /*after*/) {}
    template <class T>
    void mirror_one(const Change<T>& change);
    [[nodiscard]] bool shares_a_prefix(const User& user) const;
    [[nodiscard]] Order order_for(const std::string& id) const;
    void remove_order(std::string_view id);
    [[nodiscard]] Ip key_of(const Ip& address) const { return config_->pools.key_of(address); }
    [[nodiscard]] Ip published_last(const Ip& key) const;
    void reseat(const Ip& key, std::string_view group_id);
    void drop_user(const Ref<User>& user, Departure why);
    void end_discovery(const Ref<User>& user, Departure why, const std::vector<Ip>& lost = {});
    void end_contest(const User& user);
    void forget_unused_groups(const User& left);
    void conform_users(const Account& before, const Account* after);
    void check_addresses(const User& user) const;
    void check_capacity(const User& user) const;
    void check_bearer(const Bearer& bearer) const;
    void check_sharing(const Bearer& bearer) const;
    void replace_bearer(Bearer bearer);
    void end_listening(const Bearer& bearer, bool operators_too);
    void end_overlaps(size_t most);

    Ref<Config> config_;
    Ref<Actor> actor_;
    uint64_t term_ = 0;
    uint64_t sequence_ = 0;
    std::string refusal_;
    bool forwarding_ = true;
    Nanos now_ = 0;
    int64_t next_row_ = 1;
    std::tuple<ById<User>, ById<Group>, ById<Bearer>, ById<Override>, ById<Account>, ById<Lease>, ById<Order>>
        entities_;
    std::unordered_map<Ip, std::vector<const User*>, IpHash> users_by_address_;  ///< by handset key
    std::array<size_t, 2> address_counts_{};
    std::map<Ip, const Group*> groups_by_address_;
    std::map<std::string, Roster, std::less<>> rosters_;
    std::set<std::pair<std::string_view, const Group*>> groups_by_bearer_;
    Deadlines<User> deadlines_;
    Deadlines<User> contests_;
    Deadlines<User> user_overlaps_;
    Deadlines<Bearer> bearer_overlaps_;
    std::map<std::string_view, const Account*> accounts_by_service_id_;
    std::map<std::string, size_t> accounts_by_realm_;
    Spellings user_spellings_, group_spellings_, service_spellings_, order_spellings_;
    std::set<std::string> raised_;
    std::vector<AnyChange> journal_;
    Stale stale_;
};

}  // namespace iops

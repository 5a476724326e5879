// The users, groups and bearers of the site, and the rules between them.
//
// It is a plain state machine: no thread, socket, file or clock of its own. Every change goes into a journal, from
// which it is either stored and published, or undone.
#pragma once

#include <map>
#include <set>
#include <unordered_map>
#include <variant>

#include "common/config.hpp"
#include "control/entities.hpp"

namespace iops {

template <class T>
struct Change {
    Ref<T> before;  ///< null: it was added
    Ref<T> after;   ///< null: it was removed
    bool expired = false;
    bool renewal = false;  ///< only the deadline moved, and that is not stored

    [[nodiscard]] const T& subject() const { return after ? *after : *before; }
};
using AnyChange = std::variant<Change<User>, Change<Group>, Change<Bearer>, Change<Override>, Change<Account>>;

template <class T>
using ById = std::map<std::string_view, Ref<T>>;

/// One address in a group. Several identities of one handset share a seat.
struct Seat {
    Ip address;
    Priority priority = Priority::normal;  ///< the highest of all the identities at the address
    uint8_t listening = 0;                 ///< a bit for each of the group's bearers

    bool operator==(const Seat&) const = default;
};

struct Roster {
    std::vector<Seat> seats;  ///< sorted by address
    size_t members = 0;
};

/// What the table may now be wrong about.
struct Stale {
    std::vector<Ip> addresses;
    std::set<Ip> group_addresses;
    bool note = false;
};

/// A method that throws Error may have done part of its work. The caller undoes that with `roll_back`.
class Registry {
public:
    explicit Registry(const Config& config) : config_(config) {}

    void set_time(Nanos now) { now_ = now; }
    [[nodiscard]] Nanos now() const { return now_; }
    [[nodiscard]] const Config& config() const { return config_; }

    // Each adds the entity, or replaces the one that has its id.
    void put(User user);
    void put(Group group);
    void put(Bearer bearer);
    void put(Override setting);
    /// Its discovered users lose whatever it no longer allows.
    void put(Account account);
    /// Takes back what the store held, even if today's configuration would refuse it.
    template <class T>
    void restore(T entity) {
        next_row_ = std::max(next_row_, entity.row + 1);
        replace(std::move(entity));
        journal_.clear();
    }

    void remove_user(std::string_view id);
    /// Its members stay discovered.
    void remove_group(std::string_view id);
    /// Its listeners go back to unicast.
    void remove_bearer(std::string_view id);
    /// Its users stop being discovered.
    void remove_account(std::string_view id);
    /// Starts the user's lifetime again.
    void renew(std::string_view id);
    void remove_override(std::string_view key);
    void set_priority(std::string_view id, Priority priority);
    void set_listening(std::string_view id, const std::string& bearer, bool listening);
    /// Removes up to `most` users whose time is up.
    void expire(size_t most);
    [[nodiscard]] bool has_expired_users() const { return !deadlines_.empty() && deadlines_.begin()->first <= now_; }

    template <class T>
    [[nodiscard]] const ById<T>& all() const {
        return std::get<ById<T>>(entities_);
    }
    template <class T>
    [[nodiscard]] Ref<T> find(std::string_view id) const {
        const auto found = all<T>().find(id);
        return found != all<T>().end() ? found->second : nullptr;
    }
    /// Throws an Error that says how to add or list them.
    template <class T>
    [[nodiscard]] const T& get(std::string_view id) const;

    [[nodiscard]] std::span<const User* const> users_at(const Ip& address) const;
    [[nodiscard]] std::optional<Priority> priority_at(const Ip& address) const;
    [[nodiscard]] const Account* account_of(std::string_view service_id) const;
    [[nodiscard]] const Group* group_at(const Ip& address) const;
    [[nodiscard]] const Roster& roster(const Group& group) const { return rosters_.at(group.id); }
    [[nodiscard]] std::vector<const User*> members(const Group& group) const;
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
    void replace(T entity);
    template <class T>
    void apply(Change<T> change);
    template <class T>
    void exchange(const Ref<T>& before, const Ref<T>& after);
    void relink(const User* before, const User* after);
    void relink(const Group* before, const Group* after);
    void relink(const Account* before, const Account* after);
    void relink(const Entity* before, const Entity* after);
    void reseat(const Ip& address, std::string_view group_id);
    void drop_user(const Ref<User>& user, bool expired);
    void forget_unused_groups(const User& left);
    void conform_users(const Account& before, const Account* after);
    void check_addresses(const User& user) const;
    void check_capacity(const User& user) const;

    const Config& config_;
    Nanos now_ = 0;
    int64_t next_row_ = 1;
    std::tuple<ById<User>, ById<Group>, ById<Bearer>, ById<Override>, ById<Account>> entities_;
    std::unordered_map<Ip, std::vector<const User*>, IpHash> users_by_address_;
    std::array<size_t, 2> address_counts_{};
    std::map<Ip, const Group*> groups_by_address_;
    std::map<std::string, Roster, std::less<>> rosters_;
    std::set<std::pair<Nanos, const User*>> deadlines_;
    std::map<std::string_view, const Account*> accounts_by_service_id_;
    std::set<std::string> raised_;
    std::vector<AnyChange> journal_;
    Stale stale_;
};

}  // namespace iops

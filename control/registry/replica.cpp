// The registry's part in a pair: stamping its own changes, and mirroring those of the active box.
#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/discovery.hpp"
#include "control/registry/history.hpp"

namespace iops {

void Registry::begin_term(uint64_t term, Nanos silence) {
    refusal_.clear();
    term_ = term;
    sequence_ = 0;
    // The shortest grace covers a shorter silence. After a longer one, any of them may have renewed with the other box.
    if (silence < grace_for(1)) return;
    std::vector<User> mortal;
    for (const auto& [deadline, user] : deadlines_) mortal.push_back(*user);
    for (User& user : mortal) {
        user.deadline = std::min(user.deadline + silence, now_ + user.lifetime);
        user.renewal.reset();
        const Ref<User> before = find_exactly<User>(user.id);
        apply<User>({before, with_deadline(std::move(user)), {}, true});  // with its old stamp, as it was not heard
    }
}

void Registry::stamp_the_unstamped() {
    for_each_kind([&]<class T>() {
        std::vector<Ref<T>> unstamped;
        for (const auto& [id, entity] : all<T>()) {
            if (entity->stamp.term == 0) unstamped.push_back(entity);
        }
        for (const Ref<T>& entity : unstamped) apply<T>({entity, stamped(*entity)});
    });
}

void Registry::stand_by(std::string refusal) {
    record_history();
    term_ = 0;
    refusal_ = std::move(refusal);
}

void Registry::require_active() const {
    if (is_standby()) throw Error(Fault::forbidden, "{}", refusal_);
}

void Registry::set_forwarding(bool forwarding) {
    if (std::exchange(forwarding_, forwarding) != forwarding) stale_.runtime_config = true;
}

void Registry::record_history() {
    if (term_ == 0 || journal_.empty()) return;
    const bool transient = std::ranges::all_of(journal_, is_transient);
    replace(History::lease_for(term_, sequence_ + 1), transient);
}

void Registry::inherit(User user) {
    const Ref<User> before = find<User>(user.id);
    if (shares_a_prefix(user)) user.row = next_row_++;
    user.deadline = 0;
    replace(std::move(user));
    if (before) forget_unused_groups(*before);
}

void Registry::mirror(const AnyChange& change) {
    std::visit([this](const auto& each) { this->mirror_one(each); }, change);
}

template <class T>
void Registry::mirror_one(const Change<T>& change) {
    Change<T> own = change;
    own.before = find_exactly<T>(change.subject().id);
    if (!own.before && !change.after) return;
    if (change.after) {
        T entity = *change.after;
        entity.row = own.before ? own.before->row : next_row_++;
        own.transient = own.transient && own.before;
        if constexpr (std::is_same_v<T, User>) {
            for (const std::string& group : entity.groups) {
                if (!find_exactly<Group>(group)) throw Error("a user is in the unknown group {}", quote(group));
            }
            const bool has_published =
                own.before &&
                (own.before->addresses != entity.addresses ||
                 (entity.discovery && own.before->discovery && own.before->discovery->tag != entity.discovery->tag));
            if (has_published && !own.transient && shares_a_prefix(entity)) entity.row = next_row_++;
        } else if constexpr (std::is_same_v<T, Bearer>) {
            entity.obstacle = own.before ? own.before->obstacle : "";
        }
        own.after = with_deadline(std::move(entity));
    } else if constexpr (std::is_same_v<T, Group>) {
        if (roster(*own.before).members != 0) throw Error("the group {} went with members", quote(own.before->id));
    }
    exchange(own.before, own.after);
    journal_.emplace_back(std::move(own));
}

}  // namespace iops

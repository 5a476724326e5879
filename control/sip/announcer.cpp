#include "control/sip/announcer.hpp"

#include "control/registry/subchannel.hpp"
#include "control/sip/message.hpp"

namespace iops::sip {
namespace {

/// So that a handset has the answer to its discovery request first.
constexpr Nanos announcement_delay = 50 * millisecond;

}  // namespace

Announcer::Announcer(Stack& stack, const Directory& directory, const Registry& registry)
    : stack_(stack), directory_(directory), config_(registry.config()) {
    for (const auto& [id, user] : registry.all<User>()) {
        if (std::vector<Announcement> bearers = announcements_for(*user); !bearers.empty()) {
            told_[user->id] = {std::move(bearers), true};
            enqueue(user->id);
        }
    }
}

std::optional<Announcement> Announcer::announcement_of(const Ref<Bearer>& bearer) const {
    if (!bearer || !bearer->is_announced()) return std::nullopt;
    const BearerConfig& config = config_.bearers;
    return Announcement{bearer->kind, bearer->standing.tmgi, subchannel_of(*bearer, config),
                        areas_or_first(bearer->areas.empty() ? config.policy(bearer->kind).areas : bearer->areas),
                        config.qci};
}

std::vector<Announcement> Announcer::announcements_for(const User& user) const {
    std::vector<Announcement> found;
    if (!user.discovery || user.discovery->is_softphone) return found;
    for (const std::string& id : user.groups) {
        const Ref<Group> group = directory_.find<Group>(id);
        if (!group) continue;
        for (const std::string& bearer : group->bearers) {
            const std::optional<Announcement> announcement = announcement_of(directory_.find<Bearer>(bearer));
            if (announcement && !has(found, *announcement)) found.push_back(*announcement);
        }
    }
    return found;
}

void Announcer::on_change(const AnyChange& any) {
    if (const auto* user = std::get_if<Change<User>>(&any)) {
        const auto &before = user->before, &after = user->after;
        if (!after || !after->discovery) return static_cast<void>(told_.erase(user->subject().id));
        const auto told = told_.find(after->id);
        const bool known = told != told_.end();
        if (known && before && has_moved(*before, *after)) told->second.in_doubt = true;
        // What failed to arrive is sent again when the user next renews its discovery.
        const bool is_news = !before || !before->discovery || before->groups != after->groups;
        if (known ? is_news || told->second.in_doubt : is_news && !announcements_for(*after).empty())
            enqueue(after->id);
    } else if (const auto* group = std::get_if<Change<Group>>(&any)) {
        if (group->before && group->after && group->before->bearers != group->after->bearers)
            changed_groups_.insert(group->after->id);
    } else if (const auto* bearer = std::get_if<Change<Bearer>>(&any)) {
        if (announcement_of(bearer->before) != announcement_of(bearer->after))
            changed_bearers_.insert(bearer->subject().id);
    }
}

void Announcer::repeat(const std::string& user, bool at_once) {
    const auto told = told_.find(user);
    if (told == told_.end()) return;
    told->second.in_doubt = true;
    if (at_once) enqueue(user);
}

void Announcer::enqueue(const std::string& user) {
    if (queued_.insert(user).second) queue_.emplace_back(monotonic_now() + announcement_delay, user);
}

void Announcer::enqueue_members() {
    const auto any_among = [](const std::vector<std::string>& ids, const std::set<std::string>& changed) {
        return std::any_of(ids.begin(), ids.end(), [&](const std::string& id) { return changed.contains(id); });
    };
    for (const auto& [id, group] : directory_.all<Group>()) {
        if (any_among(group->bearers, changed_bearers_)) changed_groups_.insert(group->id);
    }
    for (const auto& [id, user] : directory_.all<User>()) {
        if (user->discovery && any_among(user->groups, changed_groups_)) enqueue(user->id);
    }
    changed_groups_.clear();
    changed_bearers_.clear();
}

void Announcer::announce(Nanos now, size_t most) {
    if (!changed_groups_.empty() || !changed_bearers_.empty()) enqueue_members();
    for (; most > 0 && !queue_.empty() && queue_.front().first <= now; most--, queue_.pop_front()) {
        queued_.erase(queue_.front().second);
        tell(queue_.front().second);
    }
}

void Announcer::tell(const std::string& id) {
    const Ref<User> user = directory_.find<User>(id);
    if (!user || !user->discovery) return;
    const std::vector<Announcement> current = announcements_for(*user);
    const Told before = std::exchange(told_[id], {current, false});
    for (const Announcement& old : before.bearers) {
        const auto is_same = [&](const Announcement& each) { return each.tmgi == old.tmgi && each.kind == old.kind; };
        if (std::none_of(current.begin(), current.end(), is_same)) send(*user, {old.kind, old.tmgi});
    }
    for (const Announcement& announcement : current) {
        if (before.in_doubt || !has(before.bearers, announcement)) send(*user, announcement);
    }
    if (current.empty()) told_.erase(id);
}

void Announcer::send(const User& user, const Announcement& announcement) {
    Content content = to_content(to_parts(announcement, user.id, user.service()));
    content.headers = announcement_headers(config_.sip.realm, user.service());
    stack_.send(message_to(user, config_.sip.realm, std::move(content)),
                [this, id = user.id](int status, const sip_t*) {
                    const auto told = told_.find(id);
                    if ((status == 408 || status >= 500) && told != told_.end()) told->second.in_doubt = true;
                });
}

}  // namespace iops::sip

// Tells each discovered user of its groups' bearers, and of their end (TS 23.180 10.4.5.1, TS 23.289 7.3.3.1).
#pragma once

#include <deque>
#include <unordered_set>

#include "control/sip/directory.hpp"
#include "control/sip/multipart.hpp"

namespace iops::sip {

class Announcer {
public:
    /// Everyone is told again, since we cannot know what reached them before a restart.
    Announcer(Stack& stack, const Directory& directory, const Registry& registry);

    /// After the directory has taken it.
    void on_change(const AnyChange& any);
    /// The handset may have lost what it was told. It is told again at once, or else when it next publishes.
    void repeat(const std::string& user, bool at_once);
    /// Looks at up to `most` users.
    void announce(Nanos now, size_t most);
    [[nodiscard]] bool has_work() const {
        return !queue_.empty() || !changed_groups_.empty() || !changed_bearers_.empty();
    }

private:
    struct Told {
        std::vector<Announcement> bearers;
        bool in_doubt = false;
    };

    void enqueue(const std::string& user);
    void enqueue_members();
    [[nodiscard]] std::optional<Announcement> announcement_of(const Ref<Bearer>& bearer) const;
    [[nodiscard]] std::vector<Announcement> announcements_for(const User& user) const;
    void tell(const std::string& id);
    void send(const User& user, const Announcement& announcement);

    Stack& stack_;
    const Directory& directory_;
    const Config& config_;
    std::unordered_map<std::string, Told> told_;  ///< only those who know of some bearer
    std::deque<std::pair<Nanos, std::string>> queue_;
    std::unordered_set<std::string> queued_;
    std::set<std::string> changed_groups_, changed_bearers_;
};

}  // namespace iops::sip

// One box's end of the link between the two boxes of a pair, for as long as the box keeps its role.
//
// Each box connects to the other. On the connection that a standby makes to an active box, it gets all that the active
// box holds and then every commit. Any other connection carries only signs of life.
#pragma once

#include <list>
#include <mutex>
#include <thread>

#include "common/finding.hpp"
#include "control/registry/thread.hpp"
#include "control/standby/messages.hpp"

namespace iops::standby {

inline constexpr size_t least_key_characters = 32;

class Pair {
public:
    struct View {
        std::optional<bool> peer_is_active;  ///< nothing: there is no contact
        bool in_step = false;                ///< the standby, whichever box that is, has caught up
        Nanos in_step_at = 0;                ///< when it last was; 0: never
        Nanos lag = 0;
        std::string trouble;
        std::vector<std::string> differences;  ///< the keys in which the two configurations should agree, and do not
    };
    /// Called on one of its threads, with a line for the incident log. After a merge, the leases may be others.
    using OnNews = std::function<void(const std::string& text, bool merged)>;

    /// Throws Error if it cannot read the key or listen.
    Pair(Ref<Config> config, const StandbyConfig& link, bool is_active, RegistryThread& registry_thread,
         OnNews on_news);
    Pair(const Pair&) = delete;
    Pair& operator=(const Pair&) = delete;
    ~Pair();

    // For any thread.
    [[nodiscard]] View view() const;
    [[nodiscard]] Findings findings() const;
    static Json status_of(const View& now, const StandbyConfig& link);

private:
    static constexpr Nanos beat_period = 200 * millisecond;
    /// For the other box to take in all that this one holds, and for an ordinary parcel.
    static constexpr Nanos state_patience = 60 * second, parcel_patience = 10 * second;

    void accept_all();
    [[nodiscard]] Hello own_hello();
    // feeding.cpp
    void serve(Channel& channel);
    void feed(Channel& channel);
    void merge(Channel& channel);
    // following.cpp
    void follow_always();
    void follow(Channel& channel);
    void apply(const std::function<void(Registry&)>& change);
    // status.cpp
    void note_hello(const Hello& theirs);
    void note_in_step(Nanos lag);
    void note_trouble(const std::string& text, bool is_absence);

    const Ref<Config> config_;
    const StandbyConfig link_;
    const bool is_active_;
    RegistryThread& registry_thread_;
    const OnNews on_news_;
    const Nanos started_ = monotonic_now();
    const Ref<Actor> other_box_ =
        std::make_shared<const Actor>(Actor{Actor::Kind::other_box, link_.peer.address.text(), true});
    Tls tls_;
    Fd listener_;

    mutable std::mutex mutex_;
    View view_;
    Nanos refused_at_ = 0;
    Nanos unconfirmed_since_ = 0;  ///< the time of the oldest commit or sign of life that the standby has not confirmed
    std::atomic<uint64_t> feeds_ = 0;  ///< only the latest goes on
    std::thread accepting_, following_;
};

}  // namespace iops::standby

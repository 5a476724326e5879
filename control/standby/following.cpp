// The connection that this box makes to the other.
#include "control/standby/merge.hpp"
#include "control/standby/pair.hpp"

namespace iops::standby {
namespace {

/// Each try makes the active box list all that it holds, on the thread that also takes emergencies.
constexpr Nanos pause_after_refusal = 3 * second;

/// The active box's records came whole, and this box cannot hold them.
struct Unusable : Error {
    using Error::Error;
};

}  // namespace

void Pair::follow_always() try {
    // The other box closes its end whenever its role changes, so at first it is worth trying again at once.
    for (Nanos pause = 0; true;) {
        tls_.wait(-1, 0, monotonic_now() + pause);
        pause = std::min(pause + pause / 2 + 5 * millisecond, beat_period);
        try {
            Channel channel = Channel::connect(tls_, link_.peer);
            follow(channel);
        } catch (const std::exception& error) {
            const bool is_absence = dynamic_cast<const Absent*>(&error) != nullptr;
            const View before = view();
            if (before.peer_is_active) pause = 5 * millisecond;
            if (!is_absence || (is_active_ && before.in_step)) pause = beat_period;
            if (is_active_ && before.in_step) continue;  // the connection that feeds the standby knows better
            note_trouble(error.what(), is_absence);
            if (dynamic_cast<const Unusable*>(&error) != nullptr) pause = pause_after_refusal;
        }
    }
} catch (const Absent&) {
    return;  // cancelled
}

void Pair::follow(Channel& channel) {
    const Hello own = own_hello();
    const Hello theirs = exchange_hellos(channel, own);
    note_hello(theirs);
    const bool copies = theirs.is_active && !is_active_;
    const Nanos usual_patience = std::exchange(channel.patience, copies ? state_patience : channel.patience);
    if (copies && !theirs.seen.has_seen(own.seen)) {
        Parcel offer;
        registry_thread_.between_commits([&] { offer.changes = state_of(registry_thread_.registry()); });
        sort_by_row(offer.changes);
        send_parcel(channel, offer);
    }
    for (bool is_first = true; true; is_first = false) {
        const Parcel parcel = receive_parcel(channel, *config_);
        try {
            if (copies && is_first)
                apply([&](Registry& registry) { mirror_all(registry, parcel.changes, other_box_); });
            if (copies && !is_first && !parcel.changes.empty()) {
                apply([&](Registry& registry) {
                    for (const AnyChange& change : parcel.changes) registry.mirror(change);
                });
            }
        } catch (const Error& error) {
            channel.write({{"refused", error.what()}});
            channel.flush();
            throw Unusable(error.fault(), "its records cannot be used here: {}", error.what());
        }
        copies ? note_in_step(parcel.lag) : note_hello(theirs);
        channel.patience = usual_patience;
        channel.write(Json::object());
        channel.flush();
    }
}

void Pair::apply(const std::function<void(Registry&)>& change) {
    const auto run = [&](Registry& registry) {
        if (!registry.is_standby()) throw Error("this box has become active");
        return change(registry), Json();
    };
    registry_thread_.call({run, {}, {}, nullptr, true}, true);
}

}  // namespace iops::standby

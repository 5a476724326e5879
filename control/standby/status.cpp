// What this box knows of the other, for `status` and `doctor`.
#include "common/config/reload.hpp"
#include "common/text.hpp"
#include "control/standby/pair.hpp"

namespace iops::standby {
namespace {

constexpr Nanos lag_worth_a_warning = 2 * second;

bool is_each_boxs_own(const std::string& key) {
    if (is_among(key, {"run_dir", "state_dir", "standby", "metrics", "web", "dataplane.cores", "dataplane.simd",
                       "dataplane.idle", "sip.tls_dir"}))
        return true;
    return is_among(key, {"sgi", "mb2u"}) &&
           is_among(key.substr(key.find('.') + 1),
                    {"interface", "device", "host_tap", "addresses", "mac", "queues", "checksum_offload"});
}

}  // namespace

void Pair::note_hello(const Hello& theirs) {
    std::vector<std::string> differences = differing_keys(config_->values, theirs.values);
    std::erase_if(differences, [&](const std::string& key) {
        const auto is_table = [&](const ConfigValues& values) {
            return values.contains(key) && values.at(key) == "{}";
        };
        return is_each_boxs_own(key) || (key != "sip" && (is_table(config_->values) || is_table(theirs.values)));
    });
    const std::lock_guard lock(mutex_);
    view_.peer_is_active = theirs.is_active;
    view_.differences = std::move(differences);
    if (theirs.is_active == is_active_) view_.trouble.clear();
}

void Pair::note_in_step(Nanos lag) {
    std::unique_lock lock(mutex_);
    const bool is_new = !std::exchange(view_.in_step, true);
    view_.peer_is_active = !is_active_;
    view_.in_step_at = monotonic_now();
    view_.lag = lag;
    view_.trouble.clear();
    unconfirmed_since_ = 0;
    lock.unlock();
    if (is_new) on_news_(is_active_ ? "the standby has caught up" : "caught up with the active box", false);
}

void Pair::note_trouble(const std::string& text, bool is_absence) {
    std::unique_lock lock(mutex_);
    const bool was_in_step = std::exchange(view_.in_step, false);
    view_.peer_is_active.reset();
    // That a box has gone must not hide why it was refused.
    if (!is_absence) refused_at_ = monotonic_now();
    if (!is_absence || view_.trouble.empty() || monotonic_now() - refused_at_ > parcel_patience) view_.trouble = text;
    unconfirmed_since_ = 0;
    lock.unlock();
    if (was_in_step) on_news_("lost the other box: " + text, false);
}

Pair::View Pair::view() const {
    const std::lock_guard lock(mutex_);
    View view = view_;
    const Nanos now = monotonic_now();
    if (!view.in_step) view.lag = now - (view.in_step_at != 0 ? view.in_step_at : started_);
    if (unconfirmed_since_ != 0) view.lag = std::max(view.lag, now - unconfirmed_since_);
    if (!is_active_ && view.in_step) view.lag = std::max(view.lag, now - view.in_step_at - 2 * beat_period);
    return view;
}

Findings Pair::findings() const {
    const View now = view();
    const std::string peer = link_.peer.text();
    const std::string look = "iopsctl status  # on the other box";
    const std::string why = !now.trouble.empty() ? now.trouble
                            : now.peer_is_active ? "it is catching up"
                                                 : "there is no contact yet";
    Findings found;
    if (now.peer_is_active == is_active_) {
        found.push_back({!is_active_, "role",
                         is_active_ ? fmt::format("this box and the one at {} are both active", peer)
                                    : fmt::format("neither this box nor the one at {} is active", peer),
                         "systemctl status keepalived  # on both boxes"});
    } else if (!now.in_step) {
        found.push_back({!is_active_, "role",
                         is_active_
                             ? fmt::format("the standby at {} is not following: {}", peer, why)
                             : fmt::format("this box is a standby, and is not following the one at {}: {}", peer, why),
                         look});
    } else if (now.lag > lag_worth_a_warning) {
        found.warning("role", fmt::format("the standby is over {} behind", format_period(lag_worth_a_warning)), look);
    }
    if (!now.differences.empty()) {
        found.warning("configuration",
                      fmt::format("the configuration of the box at {} differs in {}", peer,
                                  printable(join(now.differences, ", "))),
                      "editor " + config_->path + "  # then, on that box: iopsctl reload");
    }
    return found;
}

Json Pair::status_of(const View& now, const StandbyConfig& link) {
    return {{"peer", link.peer.text()},
            {"peer_role", now.peer_is_active ? Json(*now.peer_is_active ? "active" : "standby") : Json()},
            {"in_step", now.in_step},
            {"lag_seconds", in_seconds(now.lag)},
            {"trouble", now.trouble.empty() ? Json() : Json(now.trouble)},
            {"differences", now.differences}};
}

}  // namespace iops::standby

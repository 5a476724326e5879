#include "control/bearers/manager.hpp"

#include "common/log.hpp"
#include "control/bearers/lease_terms.hpp"

namespace iops {
namespace {

using Result = Reply::Result;

/// Requests under way to one network. A bearer of a raised class may go past it.
constexpr unsigned most_requests = 16;
/// After this many refusals we forget what the peer will not take back. Its TMGI then expires there.
constexpr uint32_t most_refused_releases = 5;
/// A refresh that failed is tried again at least this often, since the TMGI is running out.
constexpr Nanos longest_renewal_wait = 8 * second;
/// How long a network may take to get a bearer running that it has accepted.
constexpr Nanos longest_activation = 30 * second;
/// Handsets are told that a 5G session ends before it does (TS 23.289 7.3.3.3.2).
constexpr Nanos time_to_deannounce = 500 * millisecond;

void log_standing(const std::string& bearer, const Standing& standing) {
    if (!standing.cause.empty())
        return log::warning("bearer {} is {}: {}", bearer, name(standing.state), standing.cause);
    if (!standing.to) return;
    log::info("bearer {} is {}, with TMGI {} at {} and the ARP of class {}", bearer, name(standing.state),
              standing.tmgi, standing.to->text(), name(standing.priority));
}

}  // namespace

bool BearerManager::Track::must_release() const {
    const Wish& granted = held.granted;
    const bool needs_restart =
        held.to && (granted.kind != wish.kind || granted.rate != wish.rate || granted.ssm != wish.ssm);
    return !held.tmgi.empty() && (!bearer || spoiled || needs_restart);
}

Standing BearerManager::Track::standing() const {
    using State = Standing::State;
    const std::string& why = doubt.empty() ? cause : doubt;
    if (!held.to || held.pending || must_release())
        return {.state = why.empty() ? State::requested : State::failed, .cause = why, .failures = failures};
    const State state = !doubt.empty()                       ? State::unreachable
                        : wish.active && held.granted.active ? State::active
                                                             : State::inactive;
    return {state, held.tmgi, held.to, held.granted.priority, why, failures};
}

void BearerManager::Track::fail(const std::string& why) {
    cause = why;
    retry_at = monotonic_now() + back_off(++failures);
}

void BearerManager::Track::lose_bearer(const std::string& why) {
    held.handle.clear();
    held.to.reset();
    doubt.clear();
    fail(why);
}

void BearerManager::Track::lose_all(const std::string& why) {
    lose_bearer(why);
    held = {};
    spoiled = false;
}

BearerManager::BearerManager(std::string_view table, Network& network, RegistryClient registry_thread,
                             const Registry& registry)
    : table_(table), network_(network), registry_thread_(std::move(registry_thread)) {
    for_each_lease(registry, table_ + "/", [&](const std::string& name, const std::string& terms) {
        Track& track = tracks_[name];
        track.held = allocation_from(terms);
        track.stored_terms = terms;
        track.spoiled = !track.held.to;  // a start may have been under way
        track.unverified = true;
        track.must_run_by = monotonic_now() + longest_activation;
    });
    network.on_contact = [this] { work(); };
    network.on_news = std::bind_front(&BearerManager::on_news, this);
}

void BearerManager::set_needs(const std::vector<Need>& needs) {
    for (auto& [name, track] : tracks_) track.bearer = nullptr;
    for (const auto& [bearer, wish] : needs) {
        if (table_for(bearer->kind) != table_) continue;
        Track& track = tracks_[bearer->id];
        if (wish != track.wish) track.retry_at = 0;  // what was refused may be granted on other terms
        track.bearer = bearer;
        track.wish = wish;
        if (track.saves == 0) track.reported = bearer->standing;
    }
    demand_ = true;
    work();
}

void BearerManager::work() {
    if (!demand_) return;
    for (auto& [name, track] : tracks_) {
        follow_contact(track);
        save(name, track);
        if (network_.contact().takes_requests() && !track.asking && track.saves == 0) ask_next(name, track);
    }
    std::erase_if(tracks_, [](const auto& each) {
        const Track& track = each.second;
        return !track.bearer && track.held.tmgi.empty() && track.stored_terms.empty() && !track.asking &&
               track.saves == 0;
    });
}

void BearerManager::follow_contact(Track& track) {
    const Contact& contact = network_.contact();
    if (track.held.epoch && contact.epoch && track.held.epoch != contact.epoch)
        track.lose_all("the peer has restarted");
    if (track.held.to && track.held.pending && !track.spoiled && monotonic_now() > track.must_run_by) {
        track.spoiled = true;
        track.fail("the network accepted it, but never said that it runs");
    }
    if (!contact.ready && !contact.problem.empty()) {
        track.doubt = contact.problem;
        track.unverified = true;
        track.retry_at = track.renew_at = 0;
    } else if (contact.ready && !track.held.to) {
        track.doubt.clear();
    }
}

void BearerManager::save(const std::string& name, Track& track) {
    const Standing standing = track.standing();
    const std::string terms = terms_of(track.held);
    const bool is_news = track.bearer && standing != track.reported;
    if (!is_news && terms == track.stored_terms) return;
    const auto still_there = [meant = track.bearer](const Registry& registry) {
        const Ref<Bearer> found = meant ? registry.find<Bearer>(meant->id) : nullptr;
        return found && found->is_like(*meant);
    };
    if (is_news && track.reported.state == Standing::State::active && standing.state != Standing::State::active) {
        registry_thread_.submit(
            [=](Registry& registry) {
                if (still_there(registry)) registry.suspend(name);
            },
            true);
        track.reported.state = Standing::State::unreachable;
    }
    if (monotonic_now() < track.save_at) return;
    if (is_news) log_standing(name, standing);

    const auto store = [=, lease = table_ + "/" + name](Registry& registry) {
        keep_lease(registry, lease, terms);
        if (still_there(registry) && registry.get<Bearer>(name).standing != standing)
            registry.set_standing(name, standing);
    };
    track.saves++;
    registry_thread_.submit(
        store, true, [this, &track, reported = track.reported, stored = track.stored_terms](const Error* failure) {
            track.saves--;
            if (failure != nullptr) {  // the registry's thread has logged it
                track.reported = reported;
                track.stored_terms = stored;
                track.save_at = monotonic_now() + 5 * second;
            }
            work();
        });
    track.reported = standing;
    track.stored_terms = terms;
}

void BearerManager::ask_next(const std::string& name, Track& track) {
    if (requests_ >= most_requests * (track.wish.priority == Priority::normal ? 1 : 2)) return;
    const Nanos now = monotonic_now();
    const Allocation& held = track.held;
    if (!held.tmgi.empty() && !track.must_release() && now >= track.renew_at) return renew(name, track);
    if (now < track.retry_at) return;
    if (track.must_release()) return release(name, track);
    if (!track.bearer) return;
    if (held.tmgi.empty()) return allocate(name, track);
    if (!held.to) {
        if (track.stored_terms == terms_of(held)) start(name, track);
    } else if (track.unverified || held.granted != track.wish) {
        update(name, track);
    } else if (!track.cause.empty() && !held.pending) {  // the change that was refused is no longer wanted
        track.cause.clear();
        track.failures = 0;
    }
}

Network::Done BearerManager::answer_to(const std::string& name, Track& track, std::string_view request,
                                       Handler handler) {
    track.asking = true;
    requests_++;
    return [this, name, &track, request, handler = std::move(handler), tmgi = track.held.tmgi](Reply reply) {
        track.asking = false;
        requests_--;
        reply.cause = fmt::format("cannot {}: {}", request, reply.cause);
        if (reply.result != Result::done && !track.bearer)
            log::warning("bearer {}, which was removed: {}", name, reply.cause);
        if (track.held.tmgi == tmgi) handler(track, reply);  // or else it was lost meanwhile
        work();
    };
}

void BearerManager::allocate(const std::string& name, Track& asker) {
    network_.allocate(answer_to(name, asker, "get a TMGI", [this](Track& track, const Reply& reply) {
        if (reply.result != Result::done) return track.fail(reply.cause);
        for (auto& [other_name, other] : tracks_) {
            if (other.held.tmgi == reply.tmgi) other.lose_all("the peer has given its TMGI out again");
        }
        track.held.tmgi = reply.tmgi;
        track.held.spelling = reply.spelling;
        track.held.epoch = network_.contact().epoch;
        track.renew_at = monotonic_now() + reply.renew_after;
    }));
}

void BearerManager::renew(const std::string& name, Track& asker) {
    network_.renew(asker.held, answer_to(name, asker, "refresh its TMGI", [](Track& track, const Reply& reply) {
                       if (reply.result == Result::gone) return track.lose_all(reply.cause);
                       if (reply.result == Result::done) {
                           track.renew_at = monotonic_now() + reply.renew_after;
                           if (!track.doubt.empty()) track.retry_at = 0;
                           if (!reply.watched) track.held.watched = false;
                           if (!track.held.watched) track.unverified = true;
                           return;
                       }
                       track.fail(reply.cause);
                       track.doubt = reply.cause;
                       track.unverified = true;
                       track.renew_at = std::min(track.retry_at, monotonic_now() + longest_renewal_wait);
                   }));
}

void BearerManager::start(const std::string& name, Track& asker) {
    const auto started = [this, wish = asker.wish](Track& track, const Reply& reply) {
        for (auto& [other_name, other] : tracks_) {
            if (!reply.handle.empty() && other.held.handle == reply.handle) other.lose_all("the peer has forgotten it");
        }
        track.held.handle = reply.handle;
        // Even a TMGI that is said to be gone is freed: a 404 can also mean that there is no such service.
        track.spoiled = track.spoiled || reply.result == Result::unknown || reply.result == Result::gone;
        if (reply.result != Result::done) return track.fail(reply.cause);
        track.held.to = reply.to;
        track.held.pending = reply.pending && track.must_run_by != 0;  // the news may overtake the answer
        track.held.subscription = reply.subscription;
        track.held.watched = reply.watched;
        track.held.granted = wish;
        track.unverified = false;
        if (track.spoiled || track.held.pending) return;
        track.cause.clear();
        track.failures = 0;
    };
    asker.must_run_by = monotonic_now() + longest_activation;
    network_.start(asker.held, asker.wish, answer_to(name, asker, "start it", started));
}

/// An update that changes nothing is how we ask whether the bearer still runs.
void BearerManager::update(const std::string& name, Track& asker) {
    const auto updated = [wish = asker.wish](Track& track, const Reply& reply) {
        if (!track.held.to) return;
        if (reply.result == Result::gone) return track.lose_bearer(reply.cause);
        track.unverified = reply.result == Result::unknown;
        track.doubt = track.unverified ? reply.cause : "";
        if (reply.result == Result::done) track.held.granted = wish;
        if (track.unverified || track.held.granted != wish) return track.fail(reply.cause);
        track.cause.clear();
        track.failures = 0;
    };
    network_.update(asker.held, asker.wish, answer_to(name, asker, "update it", updated));
}

void BearerManager::release(const std::string& name, Track& asker) {
    asker.spoiled = true;
    const bool runs = !asker.held.handle.empty();
    if (asker.held.to && asker.held.granted.kind != BearerKind::lte) {
        if (asker.stop_at == 0) asker.stop_at = monotonic_now() + time_to_deannounce;
        if (monotonic_now() < asker.stop_at) return;
    }
    asker.stop_at = 0;
    const auto released = [runs](Track& track, const Reply& reply) {
        if (reply.result == Result::unknown ||
            (reply.result == Result::refused && ++track.refused_releases < most_refused_releases)) {
            return track.fail(reply.cause);
        }
        track.refused_releases = 0;
        track.held.handle.clear();
        track.held.to.reset();
        if (runs) return;
        track.held = {};
        track.spoiled = false;
    };
    runs ? network_.stop(asker.held, answer_to(name, asker, "stop it", released))
         : network_.free(asker.held, answer_to(name, asker, "free its TMGI", released));
}

bool BearerManager::on_news(const News& news) {
    const auto found =
        std::ranges::find_if(tracks_, [&](const auto& each) { return each.second.held.tmgi == news.tmgi; });
    if (found == tracks_.end()) return false;
    Track& track = found->second;
    Allocation& held = track.held;
    const bool is_starting = held.handle.empty() && track.asking;
    if (news.kind == News::Kind::expired) {
        track.lose_all(news.cause);
    } else if (!is_starting && (held.handle.empty() || (!news.handle.empty() && news.handle != held.handle))) {
        return true;  // it is about an earlier bearer
    } else if (news.kind == News::Kind::running) {
        track.must_run_by = 0;
        held.pending = false;
    } else if (news.kind == News::Kind::moved) {
        if (held.to) held.to = news.to;
    } else if (news.kind == News::Kind::ended && !is_starting) {
        track.lose_bearer(news.cause);
    } else {
        track.spoiled = true;
        track.fail(news.cause);
    }
    work();
    return true;
}

}  // namespace iops

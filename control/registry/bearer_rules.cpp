// The registry's commands for bearers, their listeners and leases.
#include "common/config/runtime.hpp"
#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/registry.hpp"

namespace iops {

void Registry::put(Bearer bearer) {
    if (bearer.managed) {
        const Ref<Bearer> before = find<Bearer>(bearer.id);
        bearer.standing = before && before->is_like(bearer) ? before->standing : Standing{};
    }
    check_bearer(bearer);
    check_sharing(bearer);
    replace_bearer(std::move(bearer));
    const auto rated = std::count_if(all<Bearer>().begin(), all<Bearer>().end(),
                                     [](const auto& each) { return each.second->rate != 0; });
    if (all<Bearer>().size() > max_bearers || static_cast<size_t>(rated) > max_rated_bearers) {
        throw Error(Fault::limit, "the limit is {} bearers, {} of them with a rate", max_bearers, max_rated_bearers);
    }
}

void Registry::check_bearer(const Bearer& bearer) const {
    check_id(bearer.id);
    const std::optional<Endpoint>& to = bearer.standing.to;
    if (to && (to->address.is_unspecified() || any_contains(config_->pools.application, to->address)))
        throw Error("{} cannot be a bearer's endpoint; give the address of the BM-SC or MB-UPF", to->text());
    if (!bearer.managed) {
        if (bearer.ssm || !bearer.areas.empty())
            throw Error(
                "--area and --ssm are for a bearer that is requested from a peer; leave out --to and --interface");
        if (to && !bearer.interface.empty()) throw Error("give a bearer either --to or --interface");
        return;
    }
    if (bearer.rate > max_requested_rate) throw Error("the most that can be requested for a bearer is 4gbit");
    if (bearer.ssm && bearer.kind == BearerKind::lte)
        throw Error("MB2-U is always a tunnel; --ssm needs --kind 5g-broadcast or 5g-multicast");
    if (bearer.ssm &&
        (!bearer.ssm->group.is_group() || bearer.ssm->source.is_multicast() || bearer.ssm->source.is_unspecified() ||
         bearer.ssm->source.family() != bearer.ssm->group.family())) {
        throw Error("--ssm is our address and a multicast address of the same family, like 10.201.0.2,232.1.0.1");
    }
    if (!config_->bearers.can_request(bearer.kind)) {
        throw Error(
            "there is no peer to request it from; give its endpoint with --to IP:PORT, or add [{}] to the "
            "configuration",
            table_for(bearer.kind));
    }
}

void Registry::check_sharing(const Bearer& bearer) const {
    const std::vector<const Group*> groups = groups_of(bearer);
    for (const Group* group : groups) {
        if (!bearer.dynamic_for.empty() && group->id != bearer.dynamic_for)
            throw Error(Fault::conflict, "{} lasts only for a call of {}", quote(bearer.id), quote(bearer.dynamic_for));
    }
    if (bearer.ssm && groups.size() > 1)
        throw Error(Fault::conflict, "{} has one multicast address, so it carries one group", quote(bearer.id));
}

void Registry::replace_bearer(Bearer bearer) {
    if (const Ref<Bearer> before = find<Bearer>(bearer.id)) {
        const bool same_for_handsets = before->standing.tmgi == bearer.standing.tmgi && before->kind == bearer.kind &&
                                       before->is_announced() == bearer.is_announced();
        if (before->is_announced() && !same_for_handsets) end_listening(*before, false);
        bearer.overlap_until = bearer.carries() && !before->carries() ? now_ + overlap_time : before->overlap_until;
    }
    replace(std::move(bearer));
}

void Registry::set_standing(std::string_view id, Standing standing) {
    Bearer bearer = get<Bearer>(id);
    bearer.standing = std::move(standing);
    replace_bearer(std::move(bearer));
}

void Registry::fail_orphaned_bearers() {
    std::vector<std::string> orphans;
    for (const auto& [id, bearer] : all<Bearer>()) {
        if (bearer->managed && !config_->bearers.can_request(bearer->kind) && bearer->standing != without_peer())
            orphans.push_back(bearer->id);
    }
    for (const std::string& id : orphans) set_standing(id, without_peer());
}

void Registry::suspend(std::string_view id) {
    Bearer bearer = get<Bearer>(id);
    if (!bearer.carries()) return;
    bearer.standing.state = Standing::State::unreachable;
    replace(std::move(bearer), true);
}

void Registry::set_obstacles(const std::map<std::string, std::string>& obstacles) {
    std::vector<Bearer> changed;
    for (const auto& [id, bearer] : all<Bearer>()) {
        const auto found = obstacles.find(bearer->id);
        const std::string obstacle = found != obstacles.end() ? found->second : "";
        if (obstacle == bearer->obstacle) continue;
        changed.emplace_back(*bearer).obstacle = obstacle;
        if (obstacle.empty()) changed.back().overlap_until = now_ + overlap_time;
    }
    for (Bearer& bearer : changed) replace(std::move(bearer), true);
}

void Registry::remove_bearer(std::string_view id) {
    const Ref<Bearer> bearer = share<Bearer>(id);
    for (const Group* holder : groups_of(*bearer)) {
        Group group = *holder;
        std::erase(group.bearers, bearer->id);
        replace(std::move(group));
    }
    end_listening(*bearer, true);
    apply<Bearer>({bearer, nullptr});
}

/// What a handset reported was about one TMGI. What an operator said is about the bearer, whatever its TMGI.
void Registry::end_listening(const Bearer& bearer, bool operators_too) {
    std::vector<User> changed;
    for (const auto& [id, user] : all<User>()) {
        if (has(user->listening, bearer.id) && (operators_too || user->discovery))
            std::erase(changed.emplace_back(*user).listening, bearer.id);
    }
    for (User& user : changed) replace(std::move(user));
}

void Registry::set_listening(std::string_view id, const std::string& bearer, bool listening, bool overlap) {
    User user = get<User>(id);
    if (has(user.listening, get<Bearer>(bearer).id) == listening) return;
    std::erase(user.listening, bearer);
    if (listening) user.listening.push_back(bearer);
    if (listening && overlap) user.overlap_until = now_ + overlap_time;
    replace(std::move(user));
}

void Registry::end_overlaps(size_t most) {
    const auto end_due = [&]<class T>(const Deadlines<T>& overlaps) {
        for (; most > 0 && is_due(overlaps); most--) {
            T entity = *overlaps.begin()->second;
            entity.overlap_until = 0;
            replace(std::move(entity), true);
        }
    };
    end_due(bearer_overlaps_);
    if (!is_standby()) end_due(user_overlaps_);
}

void Registry::put(Lease lease) {
    const Ref<Lease> before = find<Lease>(lease.id);
    if (!before || before->terms != lease.terms) replace(std::move(lease));
}

void Registry::remove_lease(std::string_view id) {
    if (Ref<Lease> lease = find<Lease>(id)) apply<Lease>({std::move(lease), nullptr});
}

}  // namespace iops

#include "control/registry/discovery.hpp"

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

void check_rights(const Registry& registry, const Account& account, const DiscoveryRequest& request) {
    require_own_id(account, request.user);
    if (!go_together(account.service_ids.at(request.user), request.service)) {
        throw Error(Fault::forbidden, "{} is not an ID of the service {}", quote(request.user), name(request.service));
    }
    if (request.priority != Priority::normal && !account.allow_priority)
        throw Error(Fault::forbidden, "the account may not ask for priority state");
    if (request.available == true && !account.allow_sharing)
        throw Error(Fault::forbidden, "the account may not share its connectivity information");
    for (const std::string& other : request.shared_with) {
        const Account* owner = registry.account_of(other);
        if (owner != nullptr && !go_together(owner->service_ids.at(other), request.service)) {
            throw Error(Fault::forbidden, "{} in the share list is of the other service", quote(other));
        }
    }
}

/// Signalling and media use different APNs, so the address need not be the request's source. But only a request from
/// the address itself proves that the core has given it to a new holder.
void claim_address(Registry& registry, const Ip& address, const std::string& id, const Requester& from) {
    const Pools& pools = registry.config().pools;
    if (!any_contains(pools.ue, address)) throw Error(Fault::forbidden, "{} is in no UE pool", address.text());
    std::vector<std::string> evicted;
    for (const User* holder : registry.users_at(address)) {
        const Account* owner = registry.account_of(holder->id);
        if (holder->id == id || (owner != nullptr && owner->id == from.account)) continue;
        if (pools.key_of(address) != pools.key_of(from.source))
            throw Error(Fault::forbidden, "another user holds {}", address.text());
        evicted.push_back(holder->id);
    }
    for (const std::string& holder : evicted) {
        log::info("the core has given {} to {}, so {} is no longer discovered", address.text(), id, holder);
        registry.remove_user(holder);
    }
}

void join_group(Registry& registry, const Account& account, const DiscoveryRequest::GroupClaim& claim,
                Service service) {
    if (!account.groups.empty() && !has(account.groups, claim.id))
        throw Error(Fault::forbidden, "the account may not join {}", quote(claim.id));
    if (const Ref<Group> group = registry.find<Group>(claim.id)) {
        if (!go_together(group->service, service))
            throw Error(Fault::forbidden, "{} is a group of the other service", quote(claim.id));
        if (claim.address && !has(group->addresses, *claim.address)) {
            throw Error(Fault::conflict, "{} has the address {}, not {}", quote(claim.id),
                        group->addresses.front().text(), claim.address->text());
        }
        return;
    }
    if (!registry.config().sip.learn_groups || !claim.address) {
        throw Error(Fault::forbidden, "{} is not configured here, and {}", quote(claim.id),
                    claim.address ? "groups are not learned" : "the request gives no address for it");
    }
    Group group;
    group.id = claim.id;
    group.addresses = {*claim.address};
    group.service = service;
    group.learned = true;
    registry.put(std::move(group));
}

/// Writes to the store only if the user differs from the one that is known, apart from its tag.
std::string put_discovered(Registry& registry, User user, Discovery discovery, const Requester& from) {
    discovery.periodicity = from.periodicity;
    discovery.contact = from.contact;
    const Ref<User> known = registry.find<User>(user.id);
    if (known && known->discovery) {
        Discovery as_known = discovery;
        as_known.tag = known->discovery->tag;
        if (as_known == *known->discovery && user.addresses == known->addresses && user.groups == known->groups &&
            user.priority == known->priority) {
            registry.renew(user.id);
            return as_known.tag;
        }
    }
    user.lifetime = from.periodicity * second + grace_for(from.periodicity);
    user.discovery = std::make_shared<const Discovery>(discovery);
    // It must say again what it listens to. Until then, unicast is safe.
    const bool moved = known && has_moved(*known, user);
    if (moved) user.listening.clear();
    moved ? registry.put(std::move(user)) : registry.put_keeping_bearers(std::move(user));
    return discovery.tag;
}

}  // namespace

Nanos grace_for(uint32_t periodicity) {
    return std::clamp<Nanos>(periodicity / 4, 1, 30) * second;
}

void require_own_id(const Account& account, const std::string& user) {
    if (!account.allow_service) throw Error(Fault::forbidden, "the account is not authorised for IOPS");
    if (!account.service_ids.contains(user))
        throw Error(Fault::forbidden, "{} is not one of the account's IDs", quote(user));
}

std::string discover(Registry& registry, const DiscoveryRequest& request, const Requester& from,
                     const std::string& new_tag) {
    const Ref<Account> account = registry.find<Account>(from.account);
    if (!account) throw Error(Fault::forbidden, "the account has been removed");
    check_rights(registry, *account, request);
    User user;
    user.id = request.user;
    user.addresses = request.addresses;
    user.priority = request.priority;
    for (const Ip& address : request.addresses) claim_address(registry, address, request.user, from);
    for (const DiscoveryRequest::GroupClaim& claim : request.groups) {
        join_group(registry, *account, claim, request.service);
        user.groups.push_back(claim.id);
    }
    const Discovery discovery{from.account,
                              request.service,
                              request.available.value_or(account->allow_sharing),
                              request.shared_with,
                              0,
                              new_tag,
                              ""};
    return put_discovered(registry, std::move(user), discovery, from);
}

const User& user_with_tag(const Registry& registry, const std::string& account, const std::string& tag) {
    if (const Ref<Account> owner = registry.find<Account>(account)) {
        for (const auto& [id, service] : owner->service_ids) {
            const Ref<User> user = registry.find<User>(id);
            if (user && user->discovery && user->discovery->tag == tag) return *user;
        }
    }
    throw Error(Fault::not_found, "no discovery has that tag; send the whole request again");
}

void report_listening(Registry& registry, const std::vector<std::string>& users, const ListeningReport& report) {
    // A TMGI may be written without its PLMN.
    const auto names = [&](const Bearer& bearer) {
        const std::string& own = bearer.standing.tmgi;
        return bearer.is_announced() && (bearer.kind == BearerKind::lte) == report.is_lte &&
               std::any_of(report.tmgis.begin(), report.tmgis.end(),
                           [&](const std::string& tmgi) { return own.starts_with(tmgi) || tmgi.starts_with(own); });
    };
    bool known = false;
    for (const auto& [id, bearer] : registry.all<Bearer>()) {
        if (!names(*bearer)) continue;
        known = true;
        for (const std::string& user : users) registry.set_listening(user, bearer->id, report.listening, true);
    }
    if (!known && report.listening) throw Error(Fault::not_found, "no bearer has that TMGI");
}

void renew_discovery(Registry& registry, const User& user, const Requester& from) {
    put_discovered(registry, user, *user.discovery, from);
}

}  // namespace iops

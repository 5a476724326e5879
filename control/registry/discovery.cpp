#include "control/registry/discovery.hpp"

#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

/// How long the holder of an address that another claims has to show that it is still there.
constexpr Nanos contest_time = 3 * second;

/// A refusal that may not last.
struct Contested : Error {
    using Error::Error;
};

/// A request for priority state is not refused for a fault in some other part of it. That part is left out.
DiscoveryRequest within_rights(const Registry& registry, const Account& account, DiscoveryRequest request) {
    require_own_id(account, request.user);
    if (!go_together(*account.service_of(request.user), request.service))
        throw Error(Fault::forbidden, "{} is not an ID of the service {}", quote(request.user), name(request.service));
    const auto is_in_no_pool = [&](const Ip& address) { return !any_contains(registry.config().pools.ue, address); };
    if (request.priority != Priority::normal) {
        if (!account.allow_priority) throw Error(Fault::forbidden, "the account may not ask for priority state");
        if (!std::ranges::all_of(request.addresses, is_in_no_pool)) std::erase_if(request.addresses, is_in_no_pool);
        if (!account.allow_sharing) request.available = false;
    }
    for (const Ip& address : request.addresses) {
        if (is_in_no_pool(address)) throw Error(Fault::forbidden, "{} is in no UE pool", address.text());
    }
    if (request.available == true && !account.allow_sharing)
        throw Error(Fault::forbidden, "the account may not share its connectivity information");
    for (const std::string& other : request.shared_with) {
        const Account* owner = registry.account_of(other);
        if (owner != nullptr && request.priority == Priority::normal &&
            !go_together(*owner->service_of(other), request.service))
            throw Error(Fault::forbidden, "{} in the share list is of the other service", quote(other));
    }
    return request;
}

std::vector<Ref<User>> others_at(const Registry& registry, const Ip& address, const std::string& account) {
    std::vector<Ref<User>> others;
    for (const User* holder : registry.users_at(address)) {
        const Account* owner = registry.account_of(holder->id);
        if (owner == nullptr || owner->id != account) others.push_back(registry.find<User>(holder->id));
    }
    return others;
}

/// Whether it is there by its own word alone, and so can be asked for that again.
bool can_be_asked(const Pools& pools, const User& holder, const Ip& address) {
    const auto is_it = [&](const Ip& each) { return pools.key_of(each) == pools.key_of(address); };
    return holder.discovery && !holder.discovery->is_softphone &&
           !(holder.added && std::ranges::any_of(holder.added->addresses, is_it));
}

/// Signalling and media use different APNs, so the address need not be the request's source. But only a request from
/// the address itself proves that the core has given it to a new holder.
void claim_address(Registry& registry, const Ip& address, const Requester& from) {
    const Pools& pools = registry.config().pools;
    for (const Ref<User>& holder : others_at(registry, address, from.account)) {
        if (pools.key_of(address) == pools.key_of(from.source)) {
            registry.take_addresses(holder->id, {address}, Departure::evicted);
        } else if (can_be_asked(pools, *holder, address)) {
            throw Contested(Fault::forbidden, "another user holds {}, and is being asked whether it still does",
                            address.text());
        } else {
            throw Error(Fault::forbidden, "another user holds {}", address.text());
        }
    }
}

GroupStatus join_group(Registry& registry, const Account& account, const DiscoveryRequest::GroupClaim& claim,
                       Service service, const std::string& user) {
    const Ref<Order> order = registry.find<Order>(user);
    if (order && has_id(order->joined, claim.id) && registry.find<Group>(claim.id)) return {claim.id};
    if (!account.may_join(claim.id) || (order && has_id(order->left, claim.id))) return {claim.id, "not-allowed"};
    if (const Ref<Group> group = registry.find<Group>(claim.id)) {
        if (!go_together(group->service, service)) return {claim.id, "other-service"};
        if (claim.has_bad_address || (claim.address && !has(group->addresses, *claim.address)))
            return {claim.id, "other-address", group->addresses.front()};
        const Ref<User> known = registry.find<User>(user);
        const bool is_member = known && has(known->groups, group->id);
        return {claim.id, !is_member && registry.roster(*group).members >= max_group_members ? "full" : ""};
    }
    if (claim.has_bad_address || (claim.address && !claim.address->is_group())) return {claim.id, "bad-address"};
    if (!registry.config().sip.learn_groups || !claim.address) return {claim.id, "unknown"};
    if (registry.group_at(*claim.address) != nullptr) return {claim.id, "address-taken"};
    if (registry.all<Group>().size() >= registry.config().max_groups) return {claim.id, "full"};
    Group group;
    group.id = claim.id;
    group.addresses = {*claim.address};
    group.service = service;
    group.learned = true;
    registry.put(std::move(group));
    return {claim.id};
}

std::string tag_of(const std::string& stem, uint32_t renewal) {
    return renewal == 0 ? stem : fmt::format("{}.{:x}", stem, renewal);
}

/// Writes to the store only if the user differs from the one that is known, apart from its tag. Returns its new tag.
std::string put_discovered(Registry& registry, User user, Discovery discovery, const Requester& from,
                           uint32_t renewal) {
    const Ref<User> known = registry.find<User>(user.id);
    const Discovery* said = known ? known->discovery.get() : nullptr;
    discovery.periodicity = from.periodicity;
    discovery.contact = from.contact;
    discovery.target = from.target;
    // The path came with a REGISTER, which may have been before our restart.
    const bool same_proxy = said != nullptr && said->contact == from.contact && !from.target.empty();
    discovery.path = from.path.empty() && same_proxy ? said->path : from.path;

    user.added = said != nullptr ? known->added : known;
    for (const std::string& group : user.added ? user.added->groups : std::vector<std::string>{}) {
        if (!has(user.groups, group) && has(known->groups, group) && user.groups.size() < max_user_groups)
            user.groups.push_back(group);
    }
    registry.obey(user);
    if (said != nullptr) {
        Discovery as_known = discovery;
        as_known.tag = said->tag;
        if (as_known == *said && user.addresses == known->addresses &&
            std::ranges::is_permutation(user.groups, known->groups) && user.priority == known->priority) {
            registry.renew(user.id, renewal);
            return tag_of(as_known.tag, renewal);
        }
    }
    user.lifetime = from.periodicity * second + grace_for(from.periodicity);
    user.discovery = std::make_shared<const Discovery>(discovery);
    user.contest = nullptr;
    user.renewal = renewal;
    // It must say again what it listens to. Until then, unicast is safe.
    const bool moved = known && has_moved(*known, user);
    if (moved) user.listening.clear();
    moved ? registry.put(std::move(user)) : registry.put_keeping_bearers(std::move(user));
    return tag_of(discovery.tag, renewal);
}

Published discover(Registry& registry, const Account& account, const Publication& publication) {
    const DiscoveryRequest request = within_rights(registry, account, *publication.request);
    Published published{request.user};
    User user;
    user.id = request.user;
    user.addresses = request.addresses;
    user.priority = request.priority;
    for (const Ip& address : request.addresses) claim_address(registry, address, publication.from);
    for (const DiscoveryRequest::GroupClaim& claim : request.groups) {
        published.groups.push_back(join_group(registry, account, claim, request.service, user.id));
        if (published.groups.back().reason.empty() && !has_id(user.groups, claim.id))
            user.groups.push_back(registry.get<Group>(claim.id).id);
    }
    const Discovery discovery{account.id,
                              request.service,
                              request.available.value_or(account.allow_sharing),
                              request.shared_with,
                              0,
                              publication.new_tag,
                              ""};
    published.tag = put_discovered(registry, std::move(user), discovery, publication.from, publication.renewal);
    return published;
}

Ref<User> user_with_tag(const Registry& registry, const Account& account, const std::string& tag) {
    const std::string stem = tag.substr(0, tag.find('.'));
    for (const auto& [id, service] : account.service_ids) {
        Ref<User> user = registry.find<User>(id);
        if (user && user->discovery && user->discovery->tag == stem &&
            (!user->renewal || tag_of(stem, *user->renewal) == tag))
            return user;
    }
    throw Error(Fault::not_found, "no discovery has that tag; send the whole request again");
}

void withdraw(Registry& registry, const std::string& id) {
    if (const Ref<User> user = registry.find<User>(id); user && user->discovery)
        registry.take_addresses(id, user->addresses, Departure::withdrawn);
}

/// RFC 3903 section 6.
Published carry_out(Registry& registry, const Account& account, const Publication& publication) {
    const auto& [request, match, from, new_tag, renewal] = publication;
    const Ref<User> matched = match.empty() ? nullptr : user_with_tag(registry, account, match);
    if (matched && request && !same_id(request->user, matched->id))
        throw Error(Fault::not_found, "that tag is another user's");
    if (!matched && !request) throw Error("a PUBLISH needs a body or SIP-If-Match");
    const std::string id = request ? request->user : matched->id;
    if (from.periodicity == 0) return require_own_id(account, id), withdraw(registry, id), Published{id, new_tag};
    if (request) return discover(registry, account, publication);
    return {id, put_discovered(registry, *matched, *matched->discovery, from, renewal)};
}

/// The handset has said where it is now. Whatever was wrong with that, it is no longer where it was.
void follow_refused(Registry& registry, const DiscoveryRequest& request, const Requester& from, bool contests) {
    const Pools& pools = registry.config().pools;
    if (const Ref<User> known = registry.find<User>(request.user); known && known->discovery) {
        std::vector<Ip> former = known->addresses;
        for (const Ip& address : request.addresses)
            std::erase_if(former, [&](const Ip& each) { return pools.key_of(each) == pools.key_of(address); });
        if (!former.empty()) registry.take_addresses(known->id, former, Departure::withdrawn);
    }
    for (const Ip& address : contests ? request.addresses : std::vector<Ip>{}) {
        for (const Ref<User>& holder : others_at(registry, address, from.account)) {
            if (can_be_asked(pools, *holder, address))
                registry.contest(holder->id, address, registry.now() + contest_time);
        }
    }
}

Ref<Account> account_for(const Registry& registry, const Requester& from) {
    if (Ref<Account> account = registry.find<Account>(from.account)) return account;
    throw Error(Fault::forbidden, "the account has been removed");
}

}  // namespace

Nanos grace_for(uint32_t periodicity) {
    return std::clamp<Nanos>(periodicity / 4, 1, 30) * second;
}

void require_own_id(const Account& account, const std::string& user) {
    if (!account.allow_service) throw Error(Fault::forbidden, "the account is not authorised for IOPS");
    if (!account.service_of(user)) throw Error(Fault::forbidden, "{} is not one of the account's IDs", quote(user));
}

Published publish(Registry& registry, const Publication& publication) {
    const Ref<Account> account = account_for(registry, publication.from);
    const size_t length = registry.journal().size();
    try {
        return carry_out(registry, *account, publication);
    } catch (const Error& error) {
        registry.roll_back(length);
        const bool contests = dynamic_cast<const Contested*>(&error) != nullptr;
        if (publication.request && account->service_of(publication.request->user))
            follow_refused(registry, *publication.request, publication.from, contests);
        return {.refusal = error, .retry_seconds = contests ? static_cast<uint32_t>(contest_time / second) + 1 : 0};
    }
}

void register_softphone(Registry& registry, const std::string& user, const Requester& from,
                        const std::string& new_tag) {
    const Ref<Account> account = account_for(registry, from);
    require_own_id(*account, user);
    const Ref<User> known = registry.find<User>(user);
    if (known && known->discovery && !known->discovery->is_softphone) return;  // what it publishes says more
    if (from.periodicity == 0) {
        // A phone that has moved may take leave of its old address afterwards.
        if (known && known->discovery && known->discovery->contact == from.contact) withdraw(registry, user);
        return;
    }
    claim_address(registry, from.source, from);
    User phone;
    phone.id = user;
    phone.addresses = {from.source};
    phone.priority = known ? known->priority : Priority::normal;  // it has no way to ask for one, or to end one
    const Service service = *account->service_of(user) == Service::mcdata ? Service::mcdata : Service::mcptt;
    for (const std::string& group : account->groups) {
        if (join_group(registry, *account, {group, std::nullopt}, service, user).reason.empty())
            phone.groups.push_back(registry.get<Group>(group).id);
    }
    put_discovered(registry, std::move(phone),
                   {account->id, service, account->allow_sharing, {}, 0, new_tag, "", "", {}, true}, from, 0);
}

void stop_listening(Registry& registry, const Account& account) {
    for (const auto& [id, service] : account.service_ids) {
        const Ref<User> user = registry.find<User>(id);
        if (!user || !user->discovery) continue;
        for (const std::string& bearer : user->listening) registry.set_listening(id, bearer, false);
    }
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

}  // namespace iops

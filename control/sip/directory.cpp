#include "control/sip/directory.hpp"

namespace iops::sip {

Directory::Directory(const Registry& registry) : pools_(registry.config().pools) {
    std::get<Map<User>>(entities_).reserve(registry.config().max_users);  // growing it would hold up an emergency
    for (const auto& [id, account] : registry.all<Account>()) apply(Change<Account>{nullptr, account});
    for (const auto& [id, user] : registry.all<User>()) apply(Change<User>{nullptr, user});
    for (const auto& [id, group] : registry.all<Group>()) apply(Change<Group>{nullptr, group});
    for (const auto& [id, bearer] : registry.all<Bearer>()) apply(Change<Bearer>{nullptr, bearer});
}

template <class T>
void Directory::replace(const Change<T>& change, Spellings* spellings) {
    auto& entities = std::get<Map<T>>(entities_);
    if (change.before) entities.erase(change.before->id);
    if (change.after) entities.emplace(change.after->id, change.after);
    if (spellings != nullptr && change.before) spellings->remove(change.before->id);
    if (spellings != nullptr && change.after) spellings->add(change.after->id);
}

void Directory::apply(const AnyChange& any) {
    if (const auto* user = std::get_if<Change<User>>(&any)) {
        for (const std::string& group : user->after ? std::span(user->after->groups) : std::span<const std::string>())
            member_counts_[group]++;
        for (const std::string& group :
             user->before ? std::span(user->before->groups) : std::span<const std::string>()) {
            if (--member_counts_[group] == 0) member_counts_.erase(group);
        }
        replace(*user, &user_spellings_);
    } else if (const auto* account = std::get_if<Change<Account>>(&any)) {
        if (account->before) {
            for (const auto& [id, service] : account->before->service_ids) {
                owners_.erase(id);
                owner_spellings_.remove(id);
            }
            softphone_accounts_ -= account->before->is_softphone ? 1 : 0;
        }
        if (account->after) {
            for (const auto& [id, service] : account->after->service_ids) {
                owners_[id] = account->after.get();
                owner_spellings_.add(id);
            }
            softphone_accounts_ += account->after->is_softphone ? 1 : 0;
        }
        replace(*account);
    } else if (const auto* group = std::get_if<Change<Group>>(&any)) {
        replace(*group, &group_spellings_);
    } else if (const auto* bearer = std::get_if<Change<Bearer>>(&any)) {
        replace(*bearer);
    }
}

const Account* Directory::account_of(const std::string& service_id) const {
    const auto found = owner_spellings_.find(owners_, service_id);
    return found != owners_.end() ? found->second : nullptr;
}

const Account* Directory::account_named_by(const url_t* uri) const {
    const Account* owner = account_of(url_text(uri));
    return owner != nullptr || uri->url_user == nullptr ? owner : find<Account>(uri->url_user).get();
}

bool Directory::is_raised(const Account& account) const {
    return std::any_of(account.service_ids.begin(), account.service_ids.end(), [&](const auto& each) {
        const Ref<User> user = find<User>(each.first);
        return user && user->priority != Priority::normal;
    });
}

Connectivity::Item Directory::view_peer(const User& subscriber, const std::string& id) const {
    const Ref<User> peer = find<User>(id);
    const Account* owner = account_of(id);
    const Service service = peer && peer->discovery ? peer->service()
                            : owner != nullptr      ? owner->service_of(id).value_or(Service::any)
                                                    : Service::any;
    if (!go_together(service, subscriber.service())) return {id, "refused", "other-service"};
    if (!peer) return {id, "not-discovered"};
    const Discovery* said = peer->discovery.get();
    const bool hidden =
        said != nullptr ? !said->available || (!said->shared_with.empty() && !has_id(said->shared_with, subscriber.id))
                        : owner != nullptr && !owner->allow_sharing;
    if (hidden && !same_id(id, subscriber.id)) return {id, "refused", "not-shared"};
    Connectivity::Item item{id, "discovered"};
    for (const Ip& address : peer->addresses)
        item.addresses.push_back(pools_.to_application(address).value_or(address));
    return item;
}

Connectivity Directory::view(const User& subscriber, const SubscribeRequest& request) const {
    Connectivity view{subscriber.id, {}, {}};
    for (const std::string& id : request.peers) view.peers.push_back(view_peer(subscriber, id));
    for (const std::string& id : request.groups) {
        const Ref<Group> group = find<Group>(id);
        view.groups.push_back(
            group && has(subscriber.groups, group->id)
                ? Connectivity::Item{.id = id, .status = "active", .others = member_counts_.at(group->id) - 1}
                : Connectivity::Item{id, "refused", "not-member"});
    }
    return view;
}

}  // namespace iops::sip

// The SIP thread's copy of the registry, kept up to date from the registry's changes. It shares the entities.
#pragma once

#include "control/sip/bodies.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Directory {
public:
    template <class T>
    using Map = std::unordered_map<std::string_view, Ref<T>>;  ///< each key lies in its entity

    explicit Directory(const Registry& registry);

    void apply(const AnyChange& any);

    template <class T>
    [[nodiscard]] const Map<T>& all() const {
        return std::get<Map<T>>(entities_);
    }
    template <class T>
    [[nodiscard]] Ref<T> find(std::string_view id) const {
        const auto found = std::is_same_v<T, User>    ? user_spellings_.find(all<T>(), id)
                           : std::is_same_v<T, Group> ? group_spellings_.find(all<T>(), id)
                                                      : all<T>().find(id);
        return found != all<T>().end() ? found->second : nullptr;
    }
    /// The account that may use a service ID, or null.
    [[nodiscard]] const Account* account_of(const std::string& service_id) const;
    /// The same for a URI, or else the account whose name is its user part.
    [[nodiscard]] const Account* account_named_by(const url_t* uri) const;
    [[nodiscard]] bool has_softphones() const { return softphone_accounts_ != 0; }
    [[nodiscard]] bool is_raised(const Account& account) const;

    /// What the subscriber may know now about each item (TS 23.180 10.3.3).
    [[nodiscard]] Connectivity view(const User& subscriber, const SubscribeRequest& request) const;
    [[nodiscard]] Connectivity::Item view_peer(const User& subscriber, const std::string& id) const;

    [[nodiscard]] const Pools& pools() const { return pools_; }

private:
    template <class T>
    void replace(const Change<T>& change, Spellings* spellings = nullptr);

    const Pools& pools_;
    std::tuple<Map<User>, Map<Account>, Map<Group>, Map<Bearer>> entities_;
    std::unordered_map<std::string_view, const Account*> owners_;
    Spellings user_spellings_, group_spellings_, owner_spellings_;
    size_t softphone_accounts_ = 0;
    std::unordered_map<std::string, size_t> member_counts_;
};

}  // namespace iops::sip

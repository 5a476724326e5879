// The SIP thread's copy of the registry, kept up to date from the registry's changes. It shares the entities.
#pragma once

#include "control/sip/bodies.hpp"

namespace iops::sip {

class Directory {
public:
    template <class T>
    using Map = std::unordered_map<std::string, Ref<T>>;

    explicit Directory(const Registry& registry);

    void apply(const AnyChange& any);

    template <class T>
    [[nodiscard]] const Map<T>& all() const {
        return std::get<Map<T>>(entities_);
    }
    template <class T>
    [[nodiscard]] Ref<T> find(const std::string& id) const {
        const auto found = all<T>().find(id);
        return found != all<T>().end() ? found->second : nullptr;
    }
    /// The account that may use a service ID, or null.
    [[nodiscard]] const Account* account_of(const std::string& service_id) const;
    [[nodiscard]] bool is_raised(const Account& account) const;

    /// What the subscriber may know now about each item (TS 23.180 10.3.3).
    [[nodiscard]] Connectivity view(const User& subscriber, const SubscribeRequest& request) const;

    [[nodiscard]] const Pools& pools() const { return pools_; }

private:
    template <class T>
    void replace(const Change<T>& change);
    [[nodiscard]] Connectivity::Item view_peer(const User& subscriber, const std::string& id) const;

    const Pools& pools_;
    std::tuple<Map<User>, Map<Account>, Map<Group>, Map<Bearer>> entities_;
    std::unordered_map<std::string, const Account*> owners_;
    std::unordered_map<std::string, size_t> member_counts_;
};

}  // namespace iops::sip

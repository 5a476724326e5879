// The registry's thread, for code that lives on an event loop of its own.
#pragma once

#include "common/linux/event_loop.hpp"
#include "control/registry/thread.hpp"

namespace iops {

class RegistryClient {
public:
    RegistryClient(RegistryThread& registry_thread, std::shared_ptr<EventLoop> loop)
        : registry_thread_(registry_thread), loop_(std::move(loop)) {}

    /// `change` runs on the registry's thread. `then` runs on the loop's, with the failure if there was one.
    void submit(std::function<void(Registry&)> change, bool urgent, std::function<void(const Error*)> then = {}) const {
        registry_thread_.submit({[change = std::move(change)](Registry& registry) { return change(registry), Json(); },
                                 [loop = loop_, then = std::move(then)](const rpc::Outcome& outcome) {
                                     if (then) loop->post([then, outcome] { then(std::get_if<Error>(&outcome)); });
                                 }},
                                urgent);
    }

private:
    RegistryThread& registry_thread_;
    std::shared_ptr<EventLoop> loop_;  ///< an answer may come when it no longer runs
};

/// Visits the leases whose IDs start with `prefix`, giving the rest of the ID and the terms.
template <class Visit>
void for_each_lease(const Registry& registry, const std::string& prefix, Visit visit) {
    const ById<Lease>& leases = registry.all<Lease>();
    for (auto each = leases.lower_bound(prefix); each != leases.end() && each->first.starts_with(prefix); ++each)
        visit(each->second->id.substr(prefix.size()), each->second->terms);
}

/// Empty terms remove it.
inline void keep_lease(Registry& registry, const std::string& id, const std::string& terms) {
    terms.empty() ? registry.remove_lease(id) : registry.put(Lease{{id}, terms});
}

}  // namespace iops

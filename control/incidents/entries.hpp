// What the incident log says of each change to the registry.
#pragma once

#include "control/registry/registry.hpp"

namespace iops {

struct Incident {
    std::string event;  ///< one word of ours
    std::string text;
    Ref<Actor> by{};
    std::string user{};
    bool is_routine = false;  ///< a handset came or went. These have their own room, so a storm pushes out no others.
};

/// Cheap enough for the registry's thread. It may say yes to one that yields nothing.
bool may_be_incident(const AnyChange& any);
void add_incidents(const AnyChange& any, std::vector<Incident>& incidents);

inline Priority priority_of(const Ref<User>& user) {
    return user ? user->priority : Priority::normal;
}
/// Whether an operator would see a difference in the bearer's state.
bool changes_state(const Change<Bearer>& change);
std::string lost_addresses(const Change<User>& change);

}  // namespace iops

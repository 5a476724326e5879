// Bringing two registries together. The active box takes in whatever only the standby has seen, and then the standby
// becomes its copy. So which box keepalived chooses decides only true conflicts, and neither box can wipe the other.
#pragma once

#include "control/registry/history.hpp"
#include "control/registry/registry.hpp"

namespace iops::standby {

/// Every entity as if it were added now, each after those that it names.
using State = std::vector<AnyChange>;

State state_of(const Registry& registry);
/// Puts users in the order in which they published. It takes too long for the registry's thread.
void sort_by_row(State& state);
History history_of(const Registry& registry);

/// Makes a standby's registry hold `state` and nothing else.
void mirror_all(Registry& registry, const State& state, const Ref<Actor>& by);

/// The commands that give the active box, which held `ours`, what is new in `theirs`. One that fails names its record,
/// and leaves the rest good. It needs no registry, so it holds nothing up.
std::vector<std::function<void(Registry&)>> plan_merge(const State& ours, const State& theirs);

}  // namespace iops::standby

// The socket's methods that need only the registry. docs/socket.md describes them.
#pragma once

#include "common/json.hpp"
#include "control/registry/registry.hpp"

namespace iops {

struct Method {
    enum class Effect { change, read };

    std::function<Json(Registry&, const Json& params)> run;
    Effect effect = Effect::change;
};

Json describe_group(const Registry& registry, const Group& group);
/// Null when there is none of that name.
const Method* find_method(std::string_view name);

}  // namespace iops

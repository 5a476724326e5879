// The socket's methods that need only the registry. docs/socket.md describes them.
#pragma once

#include "common/json.hpp"
#include "control/registry.hpp"

namespace iops {

struct Method {
    enum class Effect { change, read };

    std::function<Json(Registry&, const Json& params)> run;
    Effect effect = Effect::change;
};

/// Null when there is none of that name.
const Method* find_method(std::string_view name);

/// What `user.add` does. Unless the record says which bearers the user listens to, that stays as it was.
void add_user(Registry& registry, User user, bool keep_listening);

}  // namespace iops

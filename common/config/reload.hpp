// What of a changed file can take effect in a daemon that runs.
#pragma once

#include "common/config/config.hpp"

namespace iops {

struct Reload {
    Config file;    ///< as a restart would find it
    Config config;  ///< the same, except that the keys which need a restart keep their running values
    std::vector<std::string> applied;
    std::vector<std::string> needs_restart;
};

/// Reads the file that `running` came from. `also_fixed` is one more key or table that needs a restart just now.
/// Throws an Error that names the line.
Reload plan_reload(const Config& running, std::string_view also_fixed = {});

/// The keys that only one of the two has, or that they give different values.
std::vector<std::string> differing_keys(const ConfigValues& a, const ConfigValues& b);
/// Whether the key is one of `names`, or lies in a table that is.
bool is_among(std::string_view key, std::initializer_list<std::string_view> names);
/// Those that are among `names`, as the text of a file.
std::string text_of(const ConfigValues& values, std::initializer_list<std::string_view> names = {});

}  // namespace iops

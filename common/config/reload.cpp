#include "common/config/reload.hpp"

#include <algorithm>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

bool has_members(const ConfigValues& values, const std::string& key) {
    const auto next = values.lower_bound(key + ".");
    return next != values.end() && next->first.starts_with(key + ".");
}

bool needs_restart(const std::string& key, const Config& running, const Config& file) {
    if (is_among(key,
                 {"run_dir", "state_dir", "dataplane.cores", "dataplane.max_users", "dataplane.max_groups",
                  "dataplane.group_memory_mb", "dataplane.queue_capacity", "dataplane.simd", "sgi.ipv6_prefix_length"}))
        return true;
    if (is_among(key, {"standby"})) return running.standby.has_value() != file.standby.has_value();
    const bool is_sgi = is_among(key, {"sgi"});
    if (!is_sgi && !is_among(key, {"mb2u"})) return false;
    if (!is_sgi && running.mb2u.has_value() != file.mb2u.has_value()) return true;
    const std::string_view own = std::string_view(key).substr(key.find('.') + 1);
    if (is_among(own,
                 {"interface", "device", "host_tap", "addresses", "mac", "mtu", "vlan", "queues", "checksum_offload"}))
        return true;
    // The gateways of another port would be of no use to this one.
    const PortConfig& was = is_sgi ? running.sgi : *running.mb2u;
    const PortConfig& is = is_sgi ? file.sgi : *file.mb2u;
    const bool is_other_port = was.interface != is.interface || was.device != is.device ||
                               was.host_tap != is.host_tap || (is_sgi && running.attach.empty() != file.attach.empty());
    return is_other_port && is_among(own, {"attach", "gateways", "gateway_mac"});
}

}  // namespace

bool is_among(std::string_view key, std::initializer_list<std::string_view> names) {
    return std::ranges::any_of(names, [&](std::string_view name) {
        return key.starts_with(name) && (key.size() == name.size() || key[name.size()] == '.');
    });
}

std::string text_of(const ConfigValues& values, std::initializer_list<std::string_view> names) {
    std::string text;
    for (const auto& [key, value] : values) {
        if (!has_members(values, key) && (names.size() == 0 || is_among(key, names)))
            text += fmt::format("{} = {}\n", key, value);
    }
    return text;
}

std::vector<std::string> differing_keys(const ConfigValues& a, const ConfigValues& b) {
    std::vector<std::pair<std::string, std::string>> differing;
    std::ranges::set_symmetric_difference(a, b, std::back_inserter(differing));
    std::vector<std::string> keys;
    for (const auto& [key, value] : differing) {
        if (keys.empty() || keys.back() != key) keys.push_back(key);
    }
    return keys;
}

Reload plan_reload(const Config& running, std::string_view also_fixed) {
    Reload reload{load_config(running.path), {}, {}, {}};
    ConfigValues values = reload.file.values;
    for (const std::string& key : differing_keys(running.values, reload.file.values)) {
        const bool is_fixed = needs_restart(key, running, reload.file) || is_among(key, {also_fixed});
        if (!has_members(running.values, key) && !has_members(reload.file.values, key))
            (is_fixed ? reload.needs_restart : reload.applied).push_back(key);
        if (!is_fixed) continue;
        values.erase(key);
        if (running.values.contains(key)) values[key] = running.values.at(key);
    }
    try {
        reload.config = reload.needs_restart.empty() ? reload.file : parse_config(text_of(values), running.path);
    } catch (const Error& error) {
        const std::string_view cause = error.what();
        throw Error("{} is good, but needs a restart: {} cannot change in place, and without that{}", running.path,
                    join(reload.needs_restart, ", "), cause.substr(cause.find(": ", running.path.size()) + 1));
    }
    return reload;
}

}  // namespace iops

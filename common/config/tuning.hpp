// The settings that can change while packets flow. One list serves the file, `iopsctl get` and `iopsctl set`.
#pragma once

#include <array>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"

namespace iops {

inline constexpr unsigned max_burst = 256;

enum class PortId : uint8_t { sgi, mb2u };
inline constexpr size_t port_count = 2;
inline constexpr std::array port_ids{PortId::sgi, PortId::mb2u};
constexpr size_t index(PortId port) {
    return static_cast<size_t>(port);
}
constexpr std::string_view name(PortId port) {
    return port == PortId::sgi ? "sgi" : "mb2u";
}

struct ClassTuning {
    std::optional<uint8_t> dscp;  ///< nothing: keep the sender's
    uint32_t queue_limit;         ///< packets, for each worker
    Nanos max_age;                ///< 0: no limit

    bool operator==(const ClassTuning&) const = default;
};

struct Tuning {
    std::array<ClassTuning, priority_count> classes{
        {{34, 4096, 200 * millisecond}, {46, 4096, 2 * second}, {46, 4096, 2 * second}}};
    std::array<uint64_t, port_count> rate{};  ///< bits a second; 0: no limit
    uint32_t burst = max_burst;
    bool poll = false;
    uint32_t host_rate = 20000;            ///< frames a second each way through host_tap
    uint32_t icmp_rate = 100;              ///< ICMP errors a second
    Nanos map_repeat = 500 * millisecond;  ///< T16 of TS 24.380; 0: no Map and no Unmap
    Nanos silence = 30 * second;           ///< T15: a group call has ended after this
    /// The ceiling of every queue_limit. Buffers are set aside for it at start, so it is not a live setting.
    uint32_t queue_capacity = 4096;

    bool operator==(const Tuning&) const = default;
};

struct Setting {
    std::string key;
    std::string help;
    std::function<void(Tuning&, std::string_view)> set;  ///< throws Error
    std::function<std::string(const Tuning&)> get;
};

const std::vector<Setting>& settings();
/// Throws an Error that suggests the nearest key.
const Setting& find_setting(std::string_view key);

/// What `iopsctl set` has changed, by key.
using Overrides = std::map<std::string, std::string>;
/// The file's tuning with the overrides on top. One that the file no longer allows is passed over with a warning.
Tuning with_overrides(Tuning tuning, const Overrides& overrides);

/// "50mbit" in bits a second, and "off" as 0.
uint64_t parse_rate(std::string_view text);
std::string format_rate(uint64_t rate);
/// "500ms", from 10ms to 10 minutes.
Nanos parse_period(std::string_view text);
std::string format_period(Nanos period);

}  // namespace iops

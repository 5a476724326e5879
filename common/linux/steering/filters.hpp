// Our tc filters. Each one's name says whose it is and what it was made for, so the kernel holds all the state, and
// any process can check, replace or remove what another has left.
#pragma once

#include <functional>

#include "common/linux/kernel_net.hpp"

namespace iops::steering {

inline constexpr uint16_t first_priority = 0x105;  ///< iops_uplink and iops_downlink
inline constexpr uint16_t last_priority = 0x106;   ///< iops_rest

/// The process that keeps a filter or a link up to date, and removes it when it stops. None after a one-shot `attach`.
struct Owner {
    pid_t pid = 0;

    static Owner self() { return {getpid()}; }
    [[nodiscard]] bool is_alive() const;
    [[nodiscard]] bool has_died() const { return pid != 0 && !is_alive(); }
    bool operator==(const Owner&) const = default;
};

/// The first release wrote none, so its filters have an empty one.
struct Label {
    std::string tun;
    Owner owner;
    std::string host_digest;     ///< of what the filter knows of the host
    std::string options_digest;  ///< of what it was told

    bool operator==(const Label&) const = default;
};

/// An ingress filter. The handle of ours is the index of its TUN, so that one link can serve several.
struct Filter {
    int interface = 0;
    uint16_t priority = 0;
    uint32_t handle = 0;
    std::optional<Label> label{};  ///< nothing: it is not ours
    bool made_qdisc = false;       ///< the interface had no clsact qdisc before us
};

// These throw Error.
std::vector<Filter> filters_on(const KernelNet& kernel, int interface);
/// Adds it, or replaces the one in its place with no gap.
void put_filter(const KernelNet& kernel, const Filter& filter, int program);
/// Removes those of ours that `choose` picks, and with the last one a qdisc that we made. False if there were none.
bool remove_filters(const KernelNet& kernel, int interface, const std::function<bool(const Filter&)>& choose);

}  // namespace iops::steering

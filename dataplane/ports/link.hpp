// Looks after one configured port for the life of the process: opens it, watches it, and reopens it when it is lost.
#pragma once

#include <set>

#include "common/config/runtime.hpp"
#include "dataplane/ports/device_port.hpp"
#include "dataplane/ports/next_hops.hpp"
#include "dataplane/ports/tap.hpp"
#include "dataplane/ports/xdp_port.hpp"
#include "dataplane/state/snapshot.hpp"

namespace iops {

class Link {
public:
    Link(const Config& config, PortId id, EventLoop& loop, const KernelNet& kernel, std::function<void()> wake_workers);

    /// Does as much of `open` as it can while another process still has the port. Throws Error.
    void prepare();
    /// Throws Error. The port must offer `transmit_queues` or more. `patience` is for a process that is letting go of
    /// it.
    void open(unsigned transmit_queues, Nanos patience = 0);
    /// Lets go of the port. It closes once no worker's Snapshot holds it either.
    void close();
    [[nodiscard]] bool is_closed() const { return closing_.expired(); }
    /// Reads the carrier. False when the port was reset or removed, or its interface was replaced.
    bool check();
    /// Reads the kernel's addresses and neighbours too, and says what the workers need to know.
    PortState describe(const Tuning& tuning);
    /// A DPDK device tells nobody of a change. This asks it whether `check` would find one.
    [[nodiscard]] bool has_news() const;
    /// Has a NIC that passes only the multicast that it is told of pass these groups.
    void take_groups(const std::set<Ip>& groups);
    /// The route for a bearer's copies, less its lane, and why they may not arrive.
    std::pair<BearerRoute, std::string> route_for(const RuntimeConfig::Bearer& bearer, const PortState& state);

    [[nodiscard]] PortId id() const { return id_; }
    [[nodiscard]] const PortConfig& config() const { return port_config_; }
    [[nodiscard]] Port* port() const { return port_.get(); }
    /// Once it is open, or for AF_XDP prepared.
    [[nodiscard]] unsigned receive_queues() const { return port_ ? port_->receive_queues() : channels_; }
    [[nodiscard]] unsigned transmit_queues() const { return port_ ? port_->transmit_queues() : channels_; }
    /// The port, if it is of that kind.
    [[nodiscard]] XdpPort* xdp() const { return dynamic_cast<XdpPort*>(port()); }
    [[nodiscard]] Device* device() const;
    [[nodiscard]] const Tap* tap() const { return tap_.get(); }
    [[nodiscard]] NextHops& next_hops() { return next_hops_; }
    [[nodiscard]] const NextHops& next_hops() const { return next_hops_; }
    /// The kernel's interface that holds our addresses, or 0.
    [[nodiscard]] int kernel_side() const { return kernel_side_; }
    /// This host's addresses that lie in a pool. Packets to them stay with its kernel.
    [[nodiscard]] const std::vector<Prefix>& own_in_pools() const { return own_in_pools_; }
    /// Why packets of that family may not reach the gateway, or nothing.
    [[nodiscard]] const std::string& gateway_obstacle(Family family) const { return gateway_obstacles_[index(family)]; }
    [[nodiscard]] const InterfaceOutlet& outlet() const { return outlet_; }
    [[nodiscard]] bool is_up() const { return up_; }
    [[nodiscard]] uint64_t changes() const { return changes_; }
    [[nodiscard]] PortLosses losses() const { return port_ ? losses_before_ + port_->losses() : losses_before_; }
    [[nodiscard]] bool takes_all_groups() const { return takes_all_groups_; }

private:
    void set_up(bool up);
    [[nodiscard]] int addressed_interface() const;
    void follow_own_addresses(const Mac& mac);
    void find_gateways(PortState& state);
    std::string route_into_interface(const std::string& name, BearerRoute& route);

    const Config& config_;
    PortId id_;
    const PortConfig& port_config_;
    EventLoop& loop_;
    const KernelNet& kernel_;
    std::function<void()> wake_workers_;
    NextHops next_hops_;
    std::optional<KernelLink> interface_;
    unsigned channels_ = 0;
    int kernel_side_ = 0;
    std::vector<Prefix> own_in_pools_;
    std::array<std::optional<Mac>, 2> gateways_;
    std::array<std::string, 2> gateway_obstacles_;
    InterfaceOutlet outlet_;
    std::shared_ptr<XdpPort> prepared_;
    std::shared_ptr<Port> port_;
    std::weak_ptr<Port> closing_;
    std::unique_ptr<Tap> tap_;
    std::shared_ptr<HostRings> host_;
    bool up_ = false;
    uint64_t changes_ = 0;
    Nanos down_since_ = 0;
    PortLosses losses_before_;
    bool takes_all_groups_ = true;
};

}  // namespace iops

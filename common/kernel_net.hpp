// What the kernel knows about interfaces, neighbours and routes in this network namespace.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/handle.hpp"

struct nl_sock;

namespace iops {

struct KernelLink {
    int index = 0;
    std::string name;
    std::string kind;  ///< "veth", "tun" and so on; empty for hardware
    bool is_ethernet = false;
    Mac mac;
    unsigned mtu = 0;
    bool up = false;
    bool carrier = false;
    int peer = 0;       ///< the index of a veth's other end, if that is in this namespace
    int far_index = 0;  ///< the same, in whichever namespace it is
    int far_namespace = -1;
};

struct VethPeer {
    std::string name;
    std::string name_space;  ///< empty: this one
    bool offloads_checksums = false;
};

struct Neighbour {
    std::optional<Mac> mac;
    bool is_static = false;
    bool is_being_probed = false;
};

/// Methods throw Error when the kernel refuses.
class KernelNet {
public:
    KernelNet();

    [[nodiscard]] std::optional<KernelLink> link(const std::string& name) const;
    [[nodiscard]] std::optional<KernelLink> link(int index) const;
    [[nodiscard]] std::vector<KernelLink> links() const;
    /// Nothing when the far end is in a namespace that `ip netns` does not know, or that we may not enter.
    [[nodiscard]] std::optional<VethPeer> veth_peer(const KernelLink& veth) const;
    /// The handles of the ingress tc filters that have that priority.
    [[nodiscard]] std::vector<uint32_t> filter_handles(int index, uint32_t priority) const;
    /// The interface that carries that VLAN on `parent`, or 0.
    [[nodiscard]] int vlan_on(int parent, uint16_t vlan) const;
    /// Its addresses, without link-local ones.
    [[nodiscard]] std::vector<Prefix> addresses(int index) const;
    /// The gateway of the most specific route to `destination` through that interface.
    [[nodiscard]] std::optional<Ip> gateway_to(int index, const Ip& destination) const;
    [[nodiscard]] std::map<Ip, Neighbour> neighbours(int index) const;

    /// Has the kernel ask for the neighbour now: by broadcast, or, given its last MAC, by unicast.
    void solicit(int index, const Ip& address, const std::optional<Mac>& last_known) const;
    void bring_up(int index, const std::optional<Mac>& mac, unsigned mtu) const;
    void add_veth_pair(const std::string& name, const std::string& peer) const;
    void remove_link(int index) const;
    void add_address(int index, const Prefix& address) const;

    /// A socket that becomes readable when a link, an address or a neighbour changes.
    static Fd subscribe();

private:
    [[nodiscard]] std::optional<KernelLink> find_link(int index, const char* name) const;

    std::shared_ptr<nl_sock> socket_;
};

/// What ethtool says of an interface.
struct Channels {
    unsigned receive = 1;
    unsigned combined = 1;
};
Channels channels_of(const std::string& interface);
bool offloads_checksums(const std::string& interface);
void stop_checksum_offload(const std::string& interface);
bool hashes_udp_ports(const std::string& interface);

}  // namespace iops

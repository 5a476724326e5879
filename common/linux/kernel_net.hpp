// What the kernel knows about interfaces, neighbours and routes in this network namespace.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"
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
    std::string alias{};
};

/// One of this host's addresses, other than a link-local one.
struct KernelAddress {
    int interface = 0;
    Prefix prefix;
    bool usable = true;      ///< false until duplicate address detection has passed it
    bool preferred = true;   ///< false once it is deprecated (RFC 4862 5.5.4)
    bool temporary = false;  ///< RFC 8981
};

struct KernelRoute {
    Prefix to;
    int interface = 0;
    std::optional<Ip> gateway;
    std::optional<Ip> source;  ///< the address that the host would send from
    bool is_local = false;     ///< it ends on this host
    bool in_main_table = false;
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

    /// Calls pass the kernel's routing by, so left alone it would never notice that a next hop's MAC had changed.
    [[nodiscard]] bool needs_asking(Nanos since_asked) const {
        return !is_static && !is_being_probed && since_asked >= (mac ? 2 * second : 200 * millisecond);
    }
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
    /// The interface that carries that VLAN on `parent`, or 0.
    [[nodiscard]] int vlan_on(int parent, uint16_t vlan) const;
    /// Its addresses, without link-local ones.
    [[nodiscard]] std::vector<Prefix> addresses(int index) const;
    [[nodiscard]] std::vector<KernelAddress> addresses() const;
    /// A link-local one too.
    [[nodiscard]] bool has_address(int index, const Ip& address) const;
    /// The unicast routes of every table, without link-local ones.
    [[nodiscard]] std::vector<KernelRoute> routes() const;
    /// The route that a packet from this host would take.
    [[nodiscard]] std::optional<KernelRoute> route_to(const Ip& destination) const;
    /// The gateway of the most specific route to `destination` through that interface.
    [[nodiscard]] std::optional<Ip> gateway_to(int index, const Ip& destination) const;
    [[nodiscard]] std::map<Ip, Neighbour> neighbours(int index) const;

    /// Has the kernel ask for the neighbour now: by broadcast, or, given its last MAC, by unicast.
    void solicit(int index, const Ip& address, const std::optional<Mac>& last_known) const;
    void bring_up(int index, const std::optional<Mac>& mac, unsigned mtu) const;
    void add_veth_pair(const std::string& name, const std::string& peer) const;
    void remove_link(int index) const;
    void add_address(int index, const Prefix& address) const;
    void set_alias(int index, const std::string& alias) const;
    /// Sets one of net.ipv4.conf.INTERFACE, like IPV4_DEVCONF_RP_FILTER. It works where /proc/sys is read-only.
    void set_ipv4_option(int index, int option, uint32_t value) const;

    [[nodiscard]] nl_sock* socket() const { return socket_.get(); }

private:
    [[nodiscard]] std::optional<KernelLink> find_link(int index, const char* name) const;

    std::shared_ptr<nl_sock> socket_;
};

/// A socket that becomes readable when the kernel's network changes.
class KernelEvents {
public:
    enum class Of { addresses, everything };

    explicit KernelEvents(Of what);
    [[nodiscard]] int fd() const { return socket_.get(); }
    /// Discards what has come, and says whether anything had.
    bool take() const;  // NOLINT(modernize-use-nodiscard)

private:
    Fd socket_;
};

/// The value of a key like "ipv4/conf/all/rp_filter" under /proc/sys/net, or 0.
int net_sysctl(const std::string& key);

/// What ethtool says of an interface.
unsigned receive_queues_of(const std::string& interface);
std::string driver_of(const std::string& interface);
bool offloads_checksums(const std::string& interface);
void stop_checksum_offload(const std::string& interface);
bool hashes_udp_ports(const std::string& interface);

}  // namespace iops

#include "common/linux/kernel_net.hpp"

#include <fcntl.h>
#include <linux/ethtool.h>
#include <linux/net_namespace.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netlink/route/addr.h>
#include <netlink/route/link.h>
#include <netlink/route/link/inet.h>
#include <netlink/route/link/veth.h>
#include <netlink/route/link/vlan.h>
#include <netlink/route/neighbour.h>
#include <sys/ioctl.h>

#include <cstring>
#include <filesystem>
#include <fstream>
#include <thread>

#include "common/linux/netlink.hpp"

namespace iops {
namespace {

using NlAddress = Handle<nl_addr, nl_addr_put>;
using NlLink = Handle<rtnl_link, rtnl_link_put>;

using netlink::require;

/// Visits each object of the cache that `fill` makes.
template <class Object, class Fill, class Visit>
void dump(Fill fill, Visit visit) {
    nl_cache* filled = nullptr;
    require(fill(&filled), "read the kernel's network tables");
    const Handle<nl_cache, nl_cache_free> cache(filled);
    for (nl_object* each = nl_cache_get_first(filled); each != nullptr; each = nl_cache_get_next(each)) {
        visit(reinterpret_cast<Object*>(each));
    }
}

std::span<const uint8_t> bytes_of(const nl_addr* address) {
    if (address == nullptr) return {};
    return {static_cast<const uint8_t*>(nl_addr_get_binary_addr(address)), nl_addr_get_len(address)};
}

std::optional<Mac> mac_of(const nl_addr* address) {
    Mac mac;
    if (bytes_of(address).size() != mac.bytes.size()) return std::nullopt;
    std::memcpy(mac.bytes.data(), bytes_of(address).data(), mac.bytes.size());
    return mac;
}

int socket_family(const Ip& address) {
    return address.is_v4() ? AF_INET : AF_INET6;
}

NlAddress to_netlink(const Ip& address) {
    return NlAddress(nl_addr_build(socket_family(address), address.bytes().data(), address.bytes().size()));
}

NlAddress to_netlink(const Mac& mac) {
    return NlAddress(nl_addr_build(AF_LLC, mac.bytes.data(), mac.bytes.size()));
}

KernelLink describe_link(rtnl_link* found) {
    const char* kind = rtnl_link_get_type(found);
    const char* alias = rtnl_link_get_ifalias(found);
    int32_t elsewhere = -1;
    rtnl_link_get_link_netnsid(found, &elsewhere);
    return KernelLink{.index = rtnl_link_get_ifindex(found),
                      .name = rtnl_link_get_name(found),
                      .kind = kind != nullptr ? kind : "",
                      .is_ethernet = rtnl_link_get_arptype(found) == ARPHRD_ETHER,
                      .mac = mac_of(rtnl_link_get_addr(found)).value_or(Mac{}),
                      .mtu = rtnl_link_get_mtu(found),
                      .up = (rtnl_link_get_flags(found) & IFF_UP) != 0,
                      .carrier = rtnl_link_get_carrier(found) != 0,
                      .peer = elsewhere < 0 ? rtnl_link_get_link(found) : 0,
                      .far_index = rtnl_link_get_link(found),
                      .far_namespace = elsewhere,
                      .alias = alias != nullptr ? alias : ""};
}

/// The number by which this namespace knows another, or -1.
int namespace_id(nl_sock* socket, int name_space) {
    const netlink::Request<rtgenmsg> request(RTM_GETNSID, 0, {AF_UNSPEC});
    nla_put_u32(request.get(), NETNSA_FD, static_cast<uint32_t>(name_space));
    int id = -1;
    request.send(socket, [&](const auto& answer) { id = static_cast<int>(netlink::number_of(answer[NETNSA_NSID])); });
    return id;
}

bool is_link_local(const Ip& address) {
    return Prefix::parse(address.is_v4() ? "169.254.0.0/16" : "fe80::/10").contains(address);
}

using RouteRequest = netlink::Request<rtmsg>;

std::optional<KernelRoute> describe_route(const RouteRequest::Answer& route) {
    const auto address = [&](int type) { return Ip::from_bytes(netlink::bytes_of(route[type])); };
    if ((route->rtm_family != AF_INET && route->rtm_family != AF_INET6) ||
        (route->rtm_type != RTN_UNICAST && route->rtm_type != RTN_LOCAL)) {
        return std::nullopt;
    }
    return KernelRoute{
        .to = {address(RTA_DST).value_or(route->rtm_family == AF_INET ? Ip(Ip4{}) : Ip(Ip6{})), route->rtm_dst_len},
        .interface = static_cast<int>(netlink::number_of(route[RTA_OIF])),
        .gateway = address(RTA_GATEWAY),
        .source = address(RTA_PREFSRC),
        .is_local = route->rtm_type == RTN_LOCAL,
        .in_main_table = route->rtm_table == RT_TABLE_MAIN};
}

/// Of a route with several next hops, the first.
void take_first_hop(KernelRoute& route, const nlattr* hops) {
    if (netlink::bytes_of(hops).size() < sizeof(rtnexthop)) return;
    auto* first = static_cast<rtnexthop*>(nla_data(hops));
    route.interface = first->rtnh_ifindex;
    route.gateway = Ip::from_bytes(netlink::bytes_of(nla_find(
        reinterpret_cast<nlattr*>(first + 1), static_cast<int>(first->rtnh_len - sizeof *first), RTA_GATEWAY)));
}

template <class Change>
void change_link(nl_sock* socket, int index, std::string_view action, Change change) {
    const NlLink which(rtnl_link_alloc());
    const NlLink changes(rtnl_link_alloc());
    rtnl_link_set_ifindex(which.get(), index);
    change(changes.get());
    require(rtnl_link_change(socket, which.get(), changes.get(), 0), action);
}

template <class Request>
bool ask_ethtool(const std::string& interface, Request& request) {
    const Fd any(::socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    ifreq envelope{};
    interface.copy(envelope.ifr_name, IFNAMSIZ - 1);
    envelope.ifr_data = reinterpret_cast<char*>(&request);
    return ioctl(any.get(), SIOCETHTOOL, &envelope) == 0;
}

}  // namespace

KernelNet::KernelNet() : socket_(nl_socket_alloc(), nl_socket_free) {
    require(nl_connect(socket_.get(), NETLINK_ROUTE), "open a netlink socket");
}

std::optional<KernelLink> KernelNet::link(const std::string& name) const {
    return name.empty() || name.size() >= IFNAMSIZ ? std::nullopt : find_link(0, name.c_str());
}

std::optional<KernelLink> KernelNet::link(int index) const {
    return index > 0 ? find_link(index, nullptr) : std::nullopt;
}

std::optional<KernelLink> KernelNet::find_link(int index, const char* name) const {
    rtnl_link* found = nullptr;
    const int result = rtnl_link_get_kernel(socket_.get(), index, name, &found);
    if (result == -NLE_NODEV || result == -NLE_OBJ_NOTFOUND) return std::nullopt;
    require(result, "read an interface");
    const NlLink owner(found);
    return describe_link(found);
}

std::vector<KernelLink> KernelNet::links() const {
    std::vector<KernelLink> all;
    dump<rtnl_link>([&](nl_cache** cache) { return rtnl_link_alloc_cache(socket_.get(), AF_UNSPEC, cache); },
                    [&](rtnl_link* each) { all.push_back(describe_link(each)); });
    return all;
}

std::optional<VethPeer> KernelNet::veth_peer(const KernelLink& veth) const {
    if (const auto near = veth.peer != 0 ? link(veth.peer) : std::nullopt)
        return VethPeer{near->name, "", offloads_checksums(near->name)};
    // Only its namespace's ID tells the far end from another veth that has the same two indexes.
    std::optional<VethPeer> found;
    std::error_code none;
    for (const auto& entry : std::filesystem::directory_iterator("/run/netns", none)) {
        const Fd name_space(open(entry.path().c_str(), O_RDONLY | O_CLOEXEC));
        if (!name_space || namespace_id(socket_.get(), name_space.get()) != veth.far_namespace) continue;
        std::thread([&] {
            const auto far =
                setns(name_space.get(), CLONE_NEWNET) == 0 ? KernelNet().link(veth.far_index) : std::nullopt;
            if (far) found = VethPeer{far->name, entry.path().filename(), offloads_checksums(far->name)};
        }).join();
    }
    return found;
}

void KernelNet::add_veth_pair(const std::string& name, const std::string& peer) const {
    require(rtnl_link_veth_add(socket_.get(), name.c_str(), peer.c_str(), getpid()), "make the veth pair " + name);
}

void KernelNet::remove_link(int index) const {
    const NlLink which(rtnl_link_alloc());
    rtnl_link_set_ifindex(which.get(), index);
    require(rtnl_link_delete(socket_.get(), which.get()), "remove an interface");
}

int KernelNet::vlan_on(int parent, uint16_t vlan) const {
    int found = 0;
    dump<rtnl_link>([&](nl_cache** cache) { return rtnl_link_alloc_cache(socket_.get(), AF_UNSPEC, cache); },
                    [&](rtnl_link* each) {
                        if (rtnl_link_is_vlan(each) != 0 && rtnl_link_get_link(each) == parent &&
                            rtnl_link_vlan_get_id(each) == vlan) {
                            found = rtnl_link_get_ifindex(each);
                        }
                    });
    return found;
}

std::vector<KernelAddress> KernelNet::addresses() const {
    std::vector<KernelAddress> found;
    dump<rtnl_addr>([&](nl_cache** cache) { return rtnl_addr_alloc_cache(socket_.get(), cache); },
                    [&](rtnl_addr* each) {
                        const auto address = Ip::from_bytes(bytes_of(rtnl_addr_get_local(each)));
                        if (!address || rtnl_addr_get_scope(each) == RT_SCOPE_LINK) return;
                        const unsigned flags = rtnl_addr_get_flags(each);
                        found.push_back({.interface = rtnl_addr_get_ifindex(each),
                                         .prefix = {*address, static_cast<unsigned>(rtnl_addr_get_prefixlen(each))},
                                         .usable = (flags & (IFA_F_TENTATIVE | IFA_F_DADFAILED)) == 0,
                                         .preferred = (flags & IFA_F_DEPRECATED) == 0,
                                         .temporary = !address->is_v4() && (flags & IFA_F_TEMPORARY) != 0});
                    });
    return found;
}

std::vector<Prefix> KernelNet::addresses(int index) const {
    std::vector<Prefix> found;
    for (const KernelAddress& each : addresses()) {
        if (each.interface == index) found.push_back(each.prefix);
    }
    return found;
}

bool KernelNet::has_address(int index, const Ip& address) const {
    bool found = false;
    dump<rtnl_addr>([&](nl_cache** cache) { return rtnl_addr_alloc_cache(socket_.get(), cache); },
                    [&](rtnl_addr* each) {
                        found = found || (rtnl_addr_get_ifindex(each) == index &&
                                          Ip::from_bytes(bytes_of(rtnl_addr_get_local(each))) == address);
                    });
    return found;
}

std::vector<KernelRoute> KernelNet::routes() const {
    std::vector<KernelRoute> found;
    require(RouteRequest(RTM_GETROUTE, NLM_F_DUMP, {})
                .send(socket_.get(),
                      [&](const auto& answer) {
                          std::optional<KernelRoute> route = describe_route(answer);
                          if (!route || route->is_local || (answer->rtm_flags & RTM_F_CLONED) != 0 ||
                              route->to.address.is_multicast() || is_link_local(route->to.address))
                              return;
                          take_first_hop(*route, answer[RTA_MULTIPATH]);
                          found.push_back(*route);
                      }),
            "read the kernel's routes");
    return found;
}

std::optional<KernelRoute> KernelNet::route_to(const Ip& destination) const {
    rtmsg header{};
    header.rtm_family = static_cast<uint8_t>(socket_family(destination));
    header.rtm_dst_len = static_cast<uint8_t>(Prefix::of(destination).length);
    const RouteRequest request(RTM_GETROUTE, 0, header);
    nla_put(request.get(), RTA_DST, static_cast<int>(destination.bytes().size()), destination.bytes().data());
    std::optional<KernelRoute> found;
    request.send(socket_.get(),
                 [&](const auto& answer) { found = describe_route(answer); });  // an error: there is none
    return found;
}

std::optional<Ip> KernelNet::gateway_to(int index, const Ip& destination) const {
    std::optional<Ip> best;
    unsigned best_length = 0;
    for (const KernelRoute& route : routes()) {
        if (route.in_main_table && route.gateway && route.interface == index && route.to.contains(destination) &&
            route.to.length >= best_length) {
            best = route.gateway;
            best_length = route.to.length;
        }
    }
    return best;
}

std::map<Ip, Neighbour> KernelNet::neighbours(int index) const {
    std::map<Ip, Neighbour> found;
    dump<rtnl_neigh>([&](nl_cache** cache) { return rtnl_neigh_alloc_cache(socket_.get(), cache); },
                     [&](rtnl_neigh* each) {
                         const auto address = Ip::from_bytes(bytes_of(rtnl_neigh_get_dst(each)));
                         if (!address || rtnl_neigh_get_ifindex(each) != index) return;
                         const auto state = static_cast<unsigned>(rtnl_neigh_get_state(each));
                         const bool is_static = (state & (NUD_PERMANENT | NUD_NOARP)) != 0;
                         found[*address] = {mac_of(rtnl_neigh_get_lladdr(each)), is_static, (state & NUD_PROBE) != 0};
                     });
    return found;
}

void KernelNet::solicit(int index, const Ip& address, const std::optional<Mac>& last_known) const {
    const Handle<rtnl_neigh, rtnl_neigh_put> entry(rtnl_neigh_alloc());
    rtnl_neigh_set_ifindex(entry.get(), index);
    rtnl_neigh_set_dst(entry.get(), to_netlink(address).get());
    if (last_known) {
        rtnl_neigh_set_state(entry.get(), NUD_PROBE);
    } else {
        rtnl_neigh_set_flags(entry.get(), NTF_USE);
    }
    require(rtnl_neigh_add(socket_.get(), entry.get(), NLM_F_CREATE), "resolve " + address.text());
}

void KernelNet::bring_up(int index, const std::optional<Mac>& mac, unsigned mtu) const {
    change_link(socket_.get(), index, "bring an interface up", [&](rtnl_link* change) {
        if (mac) rtnl_link_set_addr(change, to_netlink(*mac).get());
        rtnl_link_set_mtu(change, mtu);
        rtnl_link_set_flags(change, IFF_UP);
    });
}

void KernelNet::set_alias(int index, const std::string& alias) const {
    change_link(socket_.get(), index, "label an interface",
                [&](rtnl_link* change) { rtnl_link_set_ifalias(change, alias.c_str()); });
}

void KernelNet::set_ipv4_option(int index, int option, uint32_t value) const {
    change_link(socket_.get(), index, "set an IPv4 option of an interface",
                [&](rtnl_link* change) { rtnl_link_inet_set_conf(change, static_cast<unsigned>(option), value); });
}

void KernelNet::add_address(int index, const Prefix& address) const {
    const Handle<rtnl_addr, rtnl_addr_put> entry(rtnl_addr_alloc());
    rtnl_addr_set_ifindex(entry.get(), index);
    rtnl_addr_set_local(entry.get(), to_netlink(address.address).get());
    rtnl_addr_set_prefixlen(entry.get(), static_cast<int>(address.length));
    if (!address.address.is_v4()) rtnl_addr_set_flags(entry.get(), IFA_F_NODAD);
    if (is_link_local(address.address)) rtnl_addr_set_scope(entry.get(), RT_SCOPE_LINK);
    require(rtnl_addr_add(socket_.get(), entry.get(), NLM_F_REPLACE), "add the address " + address.text());
}

KernelEvents::KernelEvents(Of what)
    : socket_(socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE)) {
    constexpr uint32_t addresses = RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR | RTMGRP_IPV4_ROUTE | RTMGRP_IPV6_ROUTE;
    const sockaddr_nl groups{AF_NETLINK, 0, 0,
                             what == Of::addresses ? addresses : addresses | RTMGRP_LINK | RTMGRP_NEIGH | RTMGRP_TC};
    if (bind(fd(), reinterpret_cast<const sockaddr*>(&groups), sizeof groups) != 0)
        throw system_failure("cannot follow the kernel's network tables");
}

bool KernelEvents::take() const {
    bool any = false;
    for (std::array<char, 16> ignored{}; recv(fd(), ignored.data(), ignored.size(), 0) > 0 || errno == ENOBUFS;)
        any = true;
    return any;
}

int net_sysctl(const std::string& key) {
    int value = 0;
    std::ifstream("/proc/sys/net/" + key) >> value;
    return value;
}

unsigned receive_queues_of(const std::string& interface) {
    ethtool_channels channels{};
    channels.cmd = ETHTOOL_GCHANNELS;
    return ask_ethtool(interface, channels) ? std::max(1U, channels.combined_count + channels.rx_count) : 1;
}

std::string driver_of(const std::string& interface) {
    ethtool_drvinfo info{};
    info.cmd = ETHTOOL_GDRVINFO;
    return ask_ethtool(interface, info) ? info.driver : "";
}

bool offloads_checksums(const std::string& interface) {
    ethtool_value value{ETHTOOL_GTXCSUM, 0};
    return ask_ethtool(interface, value) && value.data != 0;
}

void stop_checksum_offload(const std::string& interface) {
    ethtool_value value{ETHTOOL_STXCSUM, 0};
    if (!ask_ethtool(interface, value)) throw system_failure("cannot turn off checksum offload on {}", interface);
}

bool hashes_udp_ports(const std::string& interface) {
    ethtool_rxnfc hash{};
    hash.cmd = ETHTOOL_GRXFH;
    hash.flow_type = UDP_V4_FLOW;
    return ask_ethtool(interface, hash) && (hash.data & RXH_L4_B_0_1) != 0;
}

}  // namespace iops

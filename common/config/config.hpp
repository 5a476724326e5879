// The configuration file that both daemons read. docs/configuration.md describes every key.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/address.hpp"
#include "common/config/bearers.hpp"
#include "common/config/tuning.hpp"
#include "common/digest.hpp"

namespace iops {

inline constexpr const char* default_config_path = "/etc/iops/iops.toml";
inline constexpr unsigned max_workers = 32;
inline constexpr unsigned max_pools = 32;
inline constexpr unsigned max_tuns = 8;
inline constexpr unsigned default_mtu = 1500;
inline constexpr unsigned max_mtu = 9000;

struct PortConfig {
    std::string interface;
    std::string device;
    std::string host_tap;
    std::vector<Prefix> addresses;
    std::vector<Ip> gateways;
    std::optional<Mac> mac;
    std::optional<Mac> gateway_mac;
    std::optional<unsigned> mtu;
    std::optional<unsigned> queues;
    uint16_t vlan = 0;  ///< 0: untagged
    bool checksum_offload = true;

    /// The kernel's side of this port, or nothing when it has none.
    [[nodiscard]] const std::string& kernel_name() const { return interface.empty() ? host_tap : interface; }
    [[nodiscard]] bool is_pci() const { return !device.empty() && !device.starts_with("net_"); }
};

/// The addresses that handsets have, and those by which they may call each other (TS 23.180 10.3.2.3 NOTE 2).
struct Pools {
    std::vector<Prefix> ue;
    std::vector<Prefix> application;  ///< none, or one of the same size for each UE pool
    Ipv6Owner ipv6_owner = Ipv6Owner::address;

    [[nodiscard]] Ip key_of(const Ip& address) const { return handset_key(address, ipv6_owner); }
    /// Both kinds.
    [[nodiscard]] std::vector<Prefix> all() const;
    [[nodiscard]] std::optional<Ip> to_application(const Ip& address) const;
    [[nodiscard]] std::optional<Ip> to_ue(const Ip& address) const;
};

struct SipConfig {
    std::vector<Endpoint> listen;  ///< UDP and TCP
    std::vector<Endpoint> tls_listen;
    std::string tls_dir;
    std::string realm = "iops.example";
    uint32_t min_expires = 10;
    uint32_t max_expires = 300;
    uint32_t max_backlog = 4096;
    bool learn_groups = true;
    std::vector<DigestAlgorithm> digests{DigestAlgorithm::md5, DigestAlgorithm::sha256};  ///< in the order offered

    [[nodiscard]] bool is_on() const { return !listen.empty() || !tls_listen.empty(); }
};

/// The link to the other box of a pair.
struct StandbyConfig {
    Endpoint listen;
    Endpoint peer;
    std::string key_file;
};

struct WebConfig {
    Endpoint listen;
    std::string certificate_file, key_file, password_file;
    std::vector<std::string> hosts;  ///< the names by which it may be asked for, besides addresses and localhost
};

/// Every key of a file, like "sgi.rate", with its value as TOML writes it. A table is there as "{}".
using ConfigValues = std::map<std::string, std::string>;

struct Config {
    std::string path;
    std::string digest;  ///< of the keys and values, so that a file can be compared with what a daemon started from
    ConfigValues values;
    std::string run_dir = "/run/iops";
    std::string state_dir = "/var/lib/iops";

    std::vector<unsigned> cores;  ///< empty: the last core that the process may use
    uint32_t max_users = 65536;
    uint32_t max_groups = 0;
    uint64_t group_memory = 0;  ///< bytes
    std::string simd = "auto";
    Tuning tuning;

    PortConfig sgi;
    std::optional<PortConfig> mb2u;
    Pools pools;
    std::vector<std::string> attach;  ///< the core's TUNs on this host

    SipConfig sip;
    BearerConfig bearers;
    std::optional<Endpoint> metrics;
    bool metrics_chosen = false;  ///< the file names the endpoint, so a failure to bind it is fatal
    std::optional<StandbyConfig> standby;
    std::optional<WebConfig> web;

    [[nodiscard]] const PortConfig* port(PortId id) const { return id == PortId::sgi ? &sgi : mb2u ? &*mb2u : nullptr; }
    [[nodiscard]] std::string table_path() const { return run_dir + "/table"; }
    [[nodiscard]] std::string control_socket() const { return run_dir + "/control.sock"; }
    [[nodiscard]] std::string dataplane_socket() const { return run_dir + "/dataplane.sock"; }
};

/// Both throw an Error that starts with "FILE:LINE: ".
Config load_config(const std::string& path);
Config parse_config(const std::string& bytes, const std::string& path);

/// The text of the file that `key` names, without the space round it. Throws Error if that is shorter than `least`.
std::string read_secret(const std::string& path, std::string_view key, size_t least);

/// Throws Error unless the kernel could give an interface that name.
const std::string& require_interface_name(const std::string& text);
/// The other end of the veth pair that joins the port `interface` to a core on this host.
inline constexpr std::string_view core_end_suffix = "-core";
inline std::string core_end_of(const std::string& interface) {
    return interface + std::string(core_end_suffix);
}

/// Throws unless the file names a port, which only the data plane needs.
void require_ports(const Config& config);

}  // namespace iops

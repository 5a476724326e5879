// `iopsctl doctor`: checks the configuration and the host, and prints the command that mends each finding.
#include <sys/socket.h>
#include <sys/statvfs.h>

#include <filesystem>
#include <thread>

#include "common/buffer_plan.hpp"
#include "common/hugepages.hpp"
#include "common/kernel_net.hpp"
#include "common/socket_address.hpp"
#include "common/text.hpp"
#include "tools/iopsctl/host.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

namespace fs = std::filesystem;

class Doctor {
public:
    explicit Doctor(Json status) : status_(std::move(status)) {}

    Json examine(const std::string& path) {
        try {
            config_ = load_config(path);
            require_ports(config_);
        } catch (const Error& error) {
            problem("configuration", error.what(), "editor " + shell_word(path));
            return findings_;
        }
        good("configuration", path + " is valid");
        if (!status_.is_null() && status_["control"]["config"] != config_.path) status_ = nullptr;
        check_cores();
        check_hugepages();
        check_disk();
        for (const PortId id : port_ids) {
            const PortConfig* port = config_.port(id);
            if (port != nullptr && port->is_pci()) check_pci(port->device.substr(0, port->device.find(',')));
            if (port != nullptr && !port->kernel_name().empty()) check_kernel_side(*port, id);
        }
        check_daemons();
        return findings_;
    }

private:
    void add(const char* level, const char* check, const std::string& text, const Json& fix) {
        findings_.push_back({{"level", level}, {"check", check}, {"finding", text}, {"fix", fix}});
    }
    void good(const char* check, const std::string& text) { add("ok", check, text, nullptr); }
    void advice(const char* check, const std::string& text, const std::string& fix) { add("advice", check, text, fix); }
    void problem(const char* check, const std::string& text, const std::string& fix) {
        add("problem", check, text, fix);
    }
    [[nodiscard]] std::string edit(std::string_view what) const {
        return fmt::format("editor {}  # {}", shell_word(config_.path), what);
    }
    [[nodiscard]] bool dataplane_runs() const { return !status_.is_null() && !status_["dataplane"].is_null(); }

    void check_cores() {
        const auto online = static_cast<size_t>(sysconf(_SC_NPROCESSORS_ONLN));
        for (const unsigned core : config_.cores) {
            const std::string folder = fmt::format("/sys/devices/system/cpu/cpu{}", core);
            if (!fs::exists(folder)) {
                return problem("cores", fmt::format("there is no core {}", core),
                               edit(fmt::format("dataplane.cores = [{}]", online - 1)));
            }
            if (first_line(folder + "/online") == "0") {
                return problem("cores", fmt::format("core {} is offline", core), "echo 1 > " + folder + "/online");
            }
        }
        if (std::max<size_t>(config_.cores.size(), 1) >= online) {
            return advice("cores", "the workers leave no core for the kernel and iops-control",
                          edit("name fewer dataplane.cores"));
        }
        good("cores", fmt::format("{} of {} for workers", std::max<size_t>(config_.cores.size(), 1), online));
    }

    void check_hugepages() {
        const size_t needed = dpdk_memory_bytes(config_);
        if (dataplane_runs() ? status_["dataplane"]["hugepages"] == true : free_hugepage_bytes() >= needed) {
            return good("hugepages", fmt::format("enough for the {} MB needed", needed >> 20U));
        }
        const size_t pages =
            std::strtoul(first_line("/proc/sys/vm/nr_hugepages").c_str(), nullptr, 10) + (needed >> 21U) + 1;
        const bool essential = (config_.sgi.is_pci() || (config_.mb2u && config_.mb2u->is_pci())) && !has_iommu();
        add(essential ? "problem" : "advice", "hugepages",
            fmt::format("{} MB are wanted, and {} MB are free; {}", needed >> 20U, free_hugepage_bytes() >> 20U,
                        essential ? "a NIC with no IOMMU needs them" : "it works without, a little slower"),
            fmt::format("sysctl -w vm.nr_hugepages={}", pages));
    }

    void check_disk() {
        struct statvfs disk {};
        constexpr uint64_t least = 16 << 20;
        if (statvfs(config_.state_dir.c_str(), &disk) == 0 && uint64_t{disk.f_bavail} * disk.f_frsize < least) {
            problem("disk", config_.state_dir + " is nearly full, so changes will be refused",
                    "du -xh " + shell_word(config_.state_dir) + "/.. | sort -h | tail");
        }
    }

    static bool has_iommu() {
        std::error_code none;
        return fs::directory_iterator("/sys/kernel/iommu_groups", none) != fs::directory_iterator();
    }

    void check_pci(std::string address) {
        if (std::count(address.begin(), address.end(), ':') == 1) address.insert(0, "0000:");
        const fs::path device = "/sys/bus/pci/devices/" + address;
        if (!fs::exists(device))
            return problem("driver", "there is no PCI device " + address, "dpdk-devbind.py --status-dev net");
        std::error_code unbound;
        const std::string driver = fs::read_symlink(device / "driver", unbound).filename();
        if (driver.starts_with("mlx")) return good("driver", address + " stays with " + driver + ", as DPDK wants");
        const bool uses_uio = driver == "uio_pci_generic" || driver == "igb_uio";
        if (driver == "vfio-pci" || uses_uio) {
            good("driver", address + " is bound to " + driver);
        } else {
            problem("driver",
                    address + " is bound to " + (driver.empty() ? "no driver" : driver) + ", so DPDK cannot use it",
                    "modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci " + address);
        }
        if (has_iommu()) {
            good("iommu", "it is on");
        } else {
            const bool does_without =
                uses_uio || first_line("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
            add(does_without ? "advice" : "problem", "iommu",
                does_without ? "it is off, so the data plane must run as root" : "it is off",
                "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' > "
                "/etc/default/grub.d/iommu.cfg && update-grub && reboot");
        }
        const std::string node = first_line(device / "numa_node");
        for (const unsigned core : config_.cores) {
            if (node.empty() || node == "-1" ||
                fs::exists(fmt::format("/sys/devices/system/cpu/cpu{}/node{}", core, node)))
                continue;
            advice("cores", fmt::format("core {} is not on the NUMA node of {}", core, address),
                   edit("take dataplane.cores from " + first_line(device / "local_cpulist")));
        }
    }

    void check_kernel_side(const PortConfig& port, PortId id) {
        const std::optional<KernelLink> link = kernel_.link(port.kernel_name());
        if (!link && port.interface.empty()) return;  // the data plane makes its TAP
        if (!link)
            return problem("interface", "there is no interface " + port.interface,
                           "ip -brief link  # or, on the core's host: iopsctl attach TUN");
        const std::string& name = link->name;
        if (!link->is_ethernet)
            return problem("interface", name + " is a TUN, not Ethernet",
                           edit("interface = \"iops0\", then: iopsctl attach " + name));
        if (!link->up) return problem("interface", name + " is down", "ip link set dev " + name + " up");
        if (!link->carrier)
            return problem("interface", name + " has no carrier; check the cable and the far end", "ethtool " + name);
        good("interface", name + " is up");
        if (!port.interface.empty()) check_xdp_limits(*link);
        if (link->kind == "veth") check_veth_offload(*link);
        const int tagged = port.vlan != 0 && !port.interface.empty() ? kernel_.vlan_on(link->index, port.vlan) : 0;
        const KernelLink addressed = tagged != 0 ? kernel_.link(tagged).value_or(*link) : *link;
        if (id == PortId::sgi) check_rp_filter(addressed);
        if (!port.gateway_mac) check_gateways(port, addressed, id);
    }

    void check_xdp_limits(const KernelLink& link) {
        if (link.mtu > max_xdp_mtu) {
            advice("mtu",
                   fmt::format("AF_XDP loses frames over {} bytes, and {} allows {}", max_xdp_mtu, link.name, link.mtu),
                   fmt::format("ip link set dev {} mtu {}", link.name, max_xdp_mtu));
        }
        const size_t workers = std::max<size_t>(config_.cores.size(), 1);
        const unsigned queues = channels_of(link.name).receive;
        if (queues != workers && link.kind.empty()) {
            advice("queues", fmt::format("{} has {} queues for {} workers", link.name, queues, workers),
                   fmt::format("ethtool -L {} combined {}", link.name, workers));
        }
        if (queues > 1 && hashes_udp_ports(link.name)) {
            advice(
                "queues", link.name + " spreads UDP by port, so fragments can overtake other packets",
                fmt::format("ethtool -N {0} rx-flow-hash udp4 sd && ethtool -N {0} rx-flow-hash udp6 sd", link.name));
        }
    }

    /// It is the far end's offload that matters. If that is in another namespace, `ip netns` may know it.
    void check_veth_offload(const KernelLink& link) {
        const std::optional<VethPeer> peer = kernel_.veth_peer(link);
        constexpr std::string_view effect = "leaves UDP checksums unfinished, so ping works and calls do not";
        if (!peer) {
            advice("offload",
                   fmt::format("the far end of {} is out of sight; with checksum offload on, it {}", link.name, effect),
                   "ethtool -K FAR-END tx off  # in its namespace");
        } else if (peer->offloads_checksums) {
            problem("offload",
                    fmt::format("checksum offload on {}, the far end of {}, {}", peer->name, link.name, effect),
                    (peer->name_space.empty() ? "" : "ip netns exec " + shell_word(peer->name_space) + " ") +
                        "ethtool -K " + peer->name + " tx off");
        } else {
            good("offload", "the far end of " + link.name + " finishes its checksums");
        }
    }

    void check_rp_filter(const KernelLink& link) {
        const auto mode_of = [](const std::string& name) {
            return first_line("/proc/sys/net/ipv4/conf/" + name + "/rp_filter");
        };
        const std::string mode = std::max(mode_of("all"), mode_of(link.name));
        const bool routed = std::all_of(config_.pools.ue.begin(), config_.pools.ue.end(), [&](const Prefix& pool) {
            return !pool.address.is_v4() || kernel_.gateway_to(link.index, pool.address);
        });
        if (mode != "1" || routed) return good("rp_filter", "it does not stand in the way on " + link.name);
        advice("rp_filter",
               "it is strict on " + link.name +
                   " and the pools are not routed there, so handsets cannot reach this host's own services",
               "sysctl -w net/ipv4/conf/" + link.name + "/rp_filter=2");
    }

    void check_gateways(const PortConfig& port, const KernelLink& link, PortId id) {
        std::vector<Ip> gateways = port.gateways;
        if (gateways.empty() && id == PortId::sgi && link.peer == 0) {
            const std::optional<Ip> routed = kernel_.gateway_to(link.index, config_.pools.ue.front().address);
            if (!routed)
                return problem("gateway", "none is configured, and the kernel has no route to the pools",
                               edit("sgi.gateways = [\"...\"]"));
            gateways = {*routed};
        }
        for (const Ip& gateway : gateways) {
            if (!any_contains(kernel_.addresses(link.index), gateway) &&
                !Prefix::parse("fe80::/10").contains(gateway)) {
                problem("gateway", fmt::format("{} has no address on the subnet of {}", link.name, gateway.text()),
                        fmt::format("ip address add ADDRESS/LENGTH dev {}", link.name));
            } else if (const std::optional<Mac> mac = resolve(link, gateway)) {
                good("gateway", fmt::format("{} answers from {}", gateway.text(), mac->text()));
            } else {
                problem("gateway",
                        fmt::format("{} does not answer on {}; check its address, the cable and the VLAN",
                                    gateway.text(), link.name),
                        fmt::format("ping -c 3 -I {} {}", link.name, gateway.text()));
            }
        }
    }

    /// One empty datagram to the discard port makes the kernel ask, and needs no privilege.
    [[nodiscard]] std::optional<Mac> resolve(const KernelLink& link, const Ip& gateway) const {
        const SocketAddress discard({gateway, 9});
        const Fd probe(socket(discard.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0));
        setsockopt(probe.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &link.index, sizeof link.index);
        for (int tries = 0; tries < 30; tries++) {
            if (const std::optional<Mac> mac = kernel_.neighbours(link.index)[gateway].mac) return mac;
            if (tries == 0) sendto(probe.get(), "", 0, MSG_DONTWAIT | MSG_DONTROUTE, discard.get(), discard.size());
            std::this_thread::sleep_for(std::chrono::milliseconds(50));
        }
        return std::nullopt;
    }

    void check_daemons() {
        if (!dataplane_runs()) {
            return advice("daemons", "they are not both running with this configuration",
                          "systemctl enable --now iops-control iops-dataplane");
        }
        for (const Json& each : status_["problems"]) problem("daemons", each, "journalctl -e -u iops-dataplane");
        if (status_["problems"].empty()) good("daemons", "both are up and forwarding");
    }

    Json status_;
    Config config_;
    KernelNet kernel_;
    Json findings_ = Json::array();
};

}  // namespace

int run_doctor(Shell& shell, const Command& /*command*/, Json params) {
    const Json status = running_status(shell);
    const Json findings = Doctor(status).examine(config_path(params, status));
    std::vector<Row> rows;
    for (const Json& each : findings) {
        rows.push_back({cell(each["level"]), cell(each["check"]), cell(each["finding"])});
        if (!each["fix"].is_null()) rows.push_back({"", "", "  run: " + cell(each["fix"])});
    }
    shell.json ? print_json(findings) : fmt::print("{}", format_table(rows));
    return std::any_of(findings.begin(), findings.end(), [](const Json& each) { return each["level"] == "problem"; })
               ? 1
               : 0;
}

}  // namespace iops::ctl

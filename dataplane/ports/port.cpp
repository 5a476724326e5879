#include "dataplane/ports/port.hpp"

#include <linux/if_xdp.h>
#include <sys/stat.h>

#include <fstream>

#include "common/linux/unix_socket.hpp"
#include "common/text.hpp"
#include "dataplane/ports/driver_hooks.hpp"

namespace iops {
namespace {

std::string device_argument(const std::string& device, const std::string& key) {
    const size_t at = device.find("," + key + "=");
    if (at == std::string::npos) return {};
    const size_t start = at + key.size() + 2;
    return device.substr(start, device.find(',', start) - start);
}

/// A memif server that crashed leaves its socket file, and the driver will not replace it.
void clear_stale_memif_socket(const std::string& device) {
    if (device_argument(device, "role") != "server" || device_argument(device, "socket-abstract") != "no") return;
    std::string path = device_argument(device, "socket");
    if (path.empty()) path = "/run/memif.sock";
    struct stat status {};
    if (lstat(path.c_str(), &status) != 0 || !S_ISSOCK(status.st_mode)) return;
    if (connect_unix(Fd(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)), path) ||
        errno != ECONNREFUSED) {
        throw Error(Fault::conflict, "another process is listening on the memif socket {}", printable(path));
    }
    unlink(path.c_str());
}

int numa_node_of(const std::string& interface) {
    int node = SOCKET_ID_ANY;
    if (rte_socket_count() > 1) std::ifstream("/sys/class/net/" + interface + "/device/numa_node") >> node;
    return node;
}

}  // namespace

Port::Port(const Config& config, PortId id, const std::optional<KernelLink>& link, InterfaceOutlet& outlet)
    : outlet_(outlet), plan_(plan_buffers(config, id)) {
    if (link) {
        open_interface(config, id, *link);
        return;
    }
    const PortConfig& port = *config.port(id);
    const bool carries_bearers = (id == PortId::mb2u) == config.mb2u.has_value();
    is_memif_ = port.device.starts_with("net_memif");
    // The memif driver reads garbage from a queue for which its client brought no ring.
    const auto queues = static_cast<unsigned>(is_memif_ ? 1 : config.cores.size());
    open_device(port,
                {.queues = std::min<unsigned>(port.queues.value_or(queues), static_cast<unsigned>(config.cores.size())),
                 .queues_insisted = port.queues.has_value(),
                 .mtu = port.mtu,
                 .mac = port.mac,
                 .udp_offload = port.checksum_offload && carries_bearers,
                 .vlan = port.vlan});
}

void Port::open_device(const PortConfig& config, Device::Wishes wishes) {
    const bool reads_buffers = config.is_pci() || config.device.starts_with("net_virtio") ||
                               device_argument(config.device, "zero-copy") == "yes";
    if (!reads_buffers) {
        // Make the pool first, because memif turns clients away between its probe and its start.
        pool_.emplace(plan_, config.device.starts_with("net_af_xdp") ? BufferPool::Kind::xdp : BufferPool::Kind::plain,
                      SOCKET_ID_ANY);
    }
    if (is_memif_) clear_stale_memif_socket(config.device);
    auto device = std::make_unique<Device>(config.device);
    if (reads_buffers) pool_.emplace(plan_, BufferPool::Kind::dma, rte_eth_dev_socket_id(device->id()));
    add(std::move(device), wishes);
}

void Port::open_interface(const Config& config, PortId id, const KernelLink& link) {
    const Channels channels = channels_of(link.name);
    if (channels.receive > IOPS_MAX_QUEUES) {
        throw Error("{0} has over {1} queues; run `ethtool -L {0} combined {2}`", link.name, unsigned{IOPS_MAX_QUEUES},
                    config.cores.size());
    }
    xdp_.emplace(link, id == PortId::sgi ? config.pools.all() : std::vector<Prefix>{}, id == PortId::sgi,
                 config.port(id)->vlan);
    pool_.emplace(plan_, BufferPool::Kind::xdp, numa_node_of(link.name));
    // Every queue gets a socket. The driver counts only combined channels, so any others need a device each.
    const unsigned per_device = channels.combined == channels.receive ? channels.receive : 1;
    take_new_xdp_sockets();
    for (unsigned first = 0; first < channels.receive; first += per_device) {
        add(std::make_unique<Device>(fmt::format("net_af_xdp_{}{},iface={},start_queue={},queue_count={}", name(id),
                                                 first, link.name, first, per_device)),
            {.queues = per_device, .mtu = {}, .mac = {}, .kernel_owned = true});
    }
    sockets_ = take_new_xdp_sockets();
    for (unsigned queue = 0; queue < sockets_.size(); queue++) xdp_->add_socket(queue, sockets_[queue]);
}

void Port::add(std::unique_ptr<Device> device, const Device::Wishes& wishes) {
    device->start(wishes, pool());
    for (uint16_t queue = 0; queue < device->receive_queues(); queue++) receiving_.push_back({device->id(), queue});
    for (uint16_t queue = 0; queue < device->transmit_queues(); queue++) transmitting_.push_back({device->id(), queue});
    devices_.push_back(std::move(device));
}

unsigned Port::receive(unsigned queue, std::span<rte_mbuf*> frames) {
    const unsigned count = rte_eth_rx_burst(receiving_[queue].device, receiving_[queue].number, frames.data(),
                                            static_cast<uint16_t>(frames.size()));
    // A frame proves that the link is back, before the main thread has heard.
    if (count != 0 && !up_.load(std::memory_order_relaxed)) set_up(true);
    return count;
}

unsigned Port::transmit(unsigned queue, std::span<rte_mbuf*> frames) {
    if (!outlet_.is_in_use()) [[likely]]
        return send(transmitting_[queue], frames);
    unsigned sent = 0;
    while (sent < frames.size()) {
        const std::span rest = frames.subspan(sent);
        const bool diverted = InterfaceOutlet::takes(rest.front());
        const std::span run(rest.begin(), std::ranges::find(rest, !diverted, InterfaceOutlet::takes));
        if (diverted) outlet_.send(run);
        const size_t taken = diverted ? run.size() : send(transmitting_[queue], run);
        sent += static_cast<unsigned>(taken);
        if (taken < run.size()) break;
    }
    return sent;
}

unsigned Port::send(const Queue& to, std::span<rte_mbuf*> frames) {
    // Vector drivers take a few dozen frames a call, however much room they have.
    unsigned sent = 0;
    while (sent < frames.size()) {
        const unsigned taken =
            rte_eth_tx_burst(to.device, to.number, frames.data() + sent, static_cast<uint16_t>(frames.size() - sent));
        if (taken == 0) break;
        sent += taken;
    }
    return sent;
}

bool Port::is_up() const {
    // A memif client sends as soon as it has connected, and asking that driver is only a read of memory.
    return up_.load(std::memory_order_relaxed) || (is_memif_ && device().link_is_up());
}

void Port::reclaim(unsigned queue) {
    const Queue& of = transmitting_[queue];
    if (xdp_) {
        rte_eth_tx_burst(of.device, of.number, nullptr, 0);  // this driver collects completions only when sending
    } else {
        rte_eth_tx_done_cleanup(of.device, of.number, 0);
    }
}

uint64_t Port::missed() const {
    uint64_t total = 0;
    for (const auto& device : devices_) total += device->missed();
    for (const int socket : sockets_) {
        // The driver leaves out the frames that found the socket's ring full.
        xdp_statistics statistics{};
        socklen_t size = sizeof statistics;
        if (getsockopt(socket, SOL_XDP, XDP_STATISTICS, &statistics, &size) == 0) total += statistics.rx_ring_full;
    }
    return total;
}

}  // namespace iops

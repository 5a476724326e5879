#include "dataplane/ports/device_port.hpp"

#include <sys/stat.h>

#include "common/linux/unix_socket.hpp"
#include "common/text.hpp"
#include "dataplane/ports/flow_rules.hpp"
#include "dataplane/ports/read_all.hpp"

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

}  // namespace

DevicePort::DevicePort(const Config& config, PortId id, InterfaceOutlet& outlet)
    : Port(plan_buffers(config, id), outlet), is_memif_(config.port(id)->device.starts_with("net_memif")) {
    const PortConfig& port = *config.port(id);
    const bool reads_buffers =
        port.is_pci() || port.device.starts_with("net_virtio") || device_argument(port.device, "zero-copy") == "yes";
    if (!reads_buffers) {
        // Make the pool first, because memif turns clients away between its probe and its start.
        pool_.emplace(plan_, port.device.starts_with("net_af_xdp") ? BufferPool::Kind::xdp : BufferPool::Kind::plain,
                      SOCKET_ID_ANY);
    }
    if (is_memif_) clear_stale_memif_socket(port.device);
    device_.emplace(port.device);
    if (reads_buffers) pool_.emplace(plan_, BufferPool::Kind::dma, rte_eth_dev_socket_id(device_->id()));

    // The memif driver reads garbage from a queue for which its client brought no ring.
    const auto workers = static_cast<unsigned>(config.cores.size());
    const bool carries_bearers = (id == PortId::mb2u) == config.mb2u.has_value();
    device_->start({.queues = std::min(port.queues.value_or(is_memif_ ? 1 : workers), workers),
                    .queues_insisted = port.queues.has_value(),
                    .raised_queue = id == PortId::sgi,
                    .mtu = port.mtu,
                    .mac = port.mac,
                    .udp_offload = port.checksum_offload && carries_bearers,
                    .vlan = port.vlan},
                   pool());
    if (device_->has_raised_queue()) {
        raised_queue_.emplace(flow_rules(device_->id(), device_->receive_queues()));
        protection_.kind = Protection::Kind::own_queue;
    } else {
        protection_.why = fmt::format("{} cannot steer packets by address", driver());
    }
}

void DevicePort::protect(const Raised& raised) {
    if (raised_queue_) protection_ = raised_queue_->steer(raised);
}

unsigned DevicePort::read(unsigned queue, std::span<rte_mbuf*> frames) {
    // The first worker reads the raised classes' queue, ahead of each burst from its own.
    const unsigned raised = queue == 0 && raised_queue_ ? read_queue(receive_queues(), frames) : 0;
    return raised + read_queue(queue, frames.subspan(raised));
}

unsigned DevicePort::read_queue(unsigned queue, std::span<rte_mbuf*> frames) const {
    return read_all(frames, [&](std::span<rte_mbuf*> rest) {
        return rte_eth_rx_burst(device_->id(), static_cast<uint16_t>(queue), rest.data(),
                                static_cast<uint16_t>(rest.size()));
    });
}

unsigned DevicePort::write(unsigned queue, std::span<rte_mbuf*> frames) {
#if RTE_VER_YEAR == 23 && RTE_VER_MINOR == 0
    constexpr size_t most_per_call = 255;  // memif counts them in a byte, and crashes
#else
    constexpr size_t most_per_call = UINT16_MAX;
#endif
    // Vector drivers take a few dozen frames a call, however much room they have.
    unsigned sent = 0;
    while (sent < frames.size()) {
        const unsigned taken = rte_eth_tx_burst(device_->id(), static_cast<uint16_t>(queue), frames.data() + sent,
                                                static_cast<uint16_t>(std::min(frames.size() - sent, most_per_call)));
        if (taken == 0) break;
        sent += taken;
    }
    return sent;
}

bool DevicePort::is_up() const {
    // A memif client sends as soon as it has connected, and asking that driver is only a read of memory.
    return Port::is_up() || (is_memif_ && device_->link_is_up());
}

}  // namespace iops

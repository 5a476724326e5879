#include "dataplane/ports/xdp_port.hpp"

#include <fstream>
#include <thread>

#include "common/error.hpp"

namespace iops {
namespace {

int numa_node_of(const std::string& interface) {
    int node = SOCKET_ID_ANY;
    if (rte_socket_count() > 1) std::ifstream("/sys/class/net/" + interface + "/device/numa_node") >> node;
    return node;
}

}  // namespace

XdpPort::XdpPort(const Config& config, PortId id, const KernelLink& link, InterfaceOutlet& outlet)
    : Port(plan_buffers(config, id), outlet), program_(id == PortId::sgi, config.port(id)->vlan) {
    program_.follow(link.mac, link.mac, id == PortId::sgi ? config.pools.all() : std::vector<Prefix>{}, {});
    if (receive_queues_of(link.name) > IOPS_MAX_QUEUES) {
        throw Error("{0} has over {1} queues; run `ethtool -L {0} combined {2}`", link.name, unsigned{IOPS_MAX_QUEUES},
                    config.cores.size());
    }
    if (link.mtu <= default_mtu) plan_.largest_packet = default_mtu;
    pool_.emplace(plan_, BufferPool::Kind::xdp, numa_node_of(link.name));
    memory_.emplace(*pool_);
}

void XdpPort::take(const KernelLink& link, Nanos patience) {
    program_.attach(link, patience);
    // In generic mode, Intel's drivers would grant zero-copy, and then never send.
    const bool copies = !program_.why_generic().empty();
    const unsigned queues = receive_queues_of(link.name);
    const Nanos deadline = monotonic_now() + 2 * second;
    while (sockets_.size() < queues) {
        const unsigned queue = receive_queues();
        try {
            sockets_.push_back(
                std::make_unique<XdpSocket>(link.name, queue, *pool_, *memory_, program_.ring(queue), copies));
            program_.add_socket(queue, sockets_.back()->fd());
        } catch (const Error& error) {
            // The kernel frees the queue of a process that died only a little later.
            if (error.fault() != Fault::conflict || monotonic_now() > deadline) throw;
            std::this_thread::sleep_for(std::chrono::milliseconds(1));
        }
    }
}

PortLosses XdpPort::losses() const {
    PortLosses total;
    for (unsigned queue = 0; queue < sockets_.size(); queue++) {
        total.missed += sockets_[queue]->missed();
        total.unsent += sockets_[queue]->unsent();
        for (size_t i = 0; i < priority_count; i++)
            total.shed[i] += __atomic_load_n(&program_.ring(queue).shed[i], __ATOMIC_RELAXED);
    }
    return total;
}

std::string_view XdpPort::mode() const {
    return !program_.why_generic().empty() ? "generic" : sockets_.front()->copies() ? "copy" : "zero-copy";
}

}  // namespace iops

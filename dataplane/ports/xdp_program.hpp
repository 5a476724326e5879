// Our XDP program on a kernel interface. The kernel detaches it when this object goes, or the process dies.
#pragma once

#include "common/clock.hpp"
#include "common/linux/bpf_object.hpp"
#include "common/linux/kernel_net.hpp"
#include "dataplane/ports/protection.hpp"

namespace iops {

class XdpProgram {
public:
    /// With no pools and `takes_groups` off, it leaves every frame to the kernel.
    XdpProgram(bool takes_groups, uint16_t vlan);

    /// It waits that long for another program to go. Throws Error.
    void attach(const KernelLink& link, Nanos patience);
    void add_socket(unsigned queue, int socket) const;
    /// Frames to these two MACs are ours. Packets to these addresses stay with the kernel, though they lie in a pool.
    void follow(const Mac& mac, const Mac& vlan_mac, const std::vector<Prefix>& pools,
                const std::vector<Prefix>& own_addresses);
    /// Keeps room in the rings for packets from and to these.
    Protection protect(const Raised& raised);
    [[nodiscard]] iops_ring_state& ring(unsigned queue) const {
        return static_cast<iops_ring_state*>(rings_.get())[queue];
    }
    [[nodiscard]] bool is_attached() const;
    /// Why the driver does not run it itself, so that the kernel does, later and more slowly. Empty if it does.
    [[nodiscard]] const std::string& why_generic() const { return why_generic_; }

private:
    BpfObject object_;
    std::shared_ptr<void> rings_ = object_.share("rings");
    iops_xdp_settings settings_{};
    Raised raised_;
    std::string why_generic_;
    std::map<Prefix, iops_place> places_;
    Fd attachment_;
    Fd all_multicast_;
};

}  // namespace iops

// Our XDP program on a kernel interface. The kernel detaches it when this object goes, or the process dies.
#pragma once

#include "common/linux/bpf_object.hpp"
#include "common/linux/kernel_net.hpp"

namespace iops {

class XdpProgram {
public:
    /// With no pools and `takes_groups` off, it leaves every frame to the kernel.
    XdpProgram(const KernelLink& link, const std::vector<Prefix>& pools, bool takes_groups, uint16_t vlan);

    void add_socket(unsigned queue, int socket) const;
    /// Frames to these two MACs are ours. Packets to these addresses stay with the kernel, though they lie in a pool.
    void follow(const Mac& mac, const Mac& vlan_mac, const std::vector<Prefix>& own_addresses);
    [[nodiscard]] bool is_attached() const;

private:
    BpfObject object_;
    iops_xdp_settings settings_{};
    std::vector<Prefix> own_addresses_;
    Fd attachment_;
    Fd all_multicast_;
};

}  // namespace iops

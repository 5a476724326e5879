// Our XDP program on a kernel interface. The kernel detaches it when this object goes, or the process dies.
#pragma once

#include "common/bpf_object.hpp"
#include "common/kernel_net.hpp"

namespace iops {

class XdpProgram {
public:
    /// With no pools and `takes_groups` off, it leaves every frame to the kernel.
    XdpProgram(const KernelLink& link, const Pools& pools, bool takes_groups, uint16_t vlan);

    void add_socket(unsigned queue, int socket) const;

private:
    BpfObject object_;
    Fd attachment_;
    Fd all_multicast_;
};

}  // namespace iops

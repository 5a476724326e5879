#include "dataplane/ports/xdp.hpp"

#include <bpf/bpf.h>
#include <linux/if_link.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

#include <cstring>

#include "common/error.hpp"
#include "common/log.hpp"

namespace iops {
namespace {

Fd attach(int program, int interface, unsigned mode) {
    bpf_link_create_opts options;
    std::memset(&options, 0, sizeof options);  // libbpf refuses padding that is not zero
    options.sz = sizeof options;
    options.flags = mode;
    return Fd(bpf_link_create(program, interface, BPF_XDP, &options));
}

}  // namespace

XdpProgram::XdpProgram(const KernelLink& link, const Pools& pools, bool takes_groups, uint16_t vlan)
    : object_(
          bpf_image::xdp(), pools,
          {.takes_groups = takes_groups ? 1U : 0U, .vlan = vlan, .tun_index = 0, .link_index = 0, .to_forwarder = {}}) {
    const int program = object_.program_fd("iops_take");
    attachment_ = attach(program, link.index, XDP_FLAGS_DRV_MODE);
    if (!attachment_ && errno != EBUSY && errno != EEXIST) {
        log::warning("{} has no native XDP ({}), so it runs in the slower generic mode", link.name, errno_text());
        attachment_ = attach(program, link.index, XDP_FLAGS_SKB_MODE);
    }
    if (!attachment_ && (errno == EBUSY || errno == EEXIST)) {
        throw Error(Fault::conflict,
                    "{0} already has an XDP program; stop what put it there, or run `ip link set dev {0} xdp off`",
                    link.name);
    }
    if (!attachment_) throw system_failure("cannot attach the XDP program to {}", link.name);
    if (!takes_groups) return;

    // Nobody joins the groups, so the NIC must pass all multicast. The request lasts as long as the socket.
    all_multicast_ = Fd(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
    const packet_mreq request{.mr_ifindex = link.index, .mr_type = PACKET_MR_ALLMULTI, .mr_alen = 0, .mr_address = {}};
    if (setsockopt(all_multicast_.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof request) != 0) {
        log::warning("{} takes no multicast ({}), so group packets may never arrive", link.name, errno_text());
    }
}

void XdpProgram::add_socket(unsigned queue, int socket) const {
    object_.update("sockets", &queue, &socket);
}

}  // namespace iops

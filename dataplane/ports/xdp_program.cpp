#include "dataplane/ports/xdp_program.hpp"

#include <bpf/bpf.h>
#include <linux/if_link.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

#include <cstring>
#include <thread>

#include "common/error.hpp"
#include "common/log.hpp"

namespace iops {
namespace {

Fd link_program(int program, int interface, unsigned mode) {
    bpf_link_create_opts options;
    std::memset(&options, 0, sizeof options);  // libbpf refuses padding that is not zero
    options.sz = sizeof options;
    options.flags = mode;
    return Fd(bpf_link_create(program, interface, BPF_XDP, &options));
}

}  // namespace

XdpProgram::XdpProgram(bool takes_groups, uint16_t vlan)
    : object_(bpf_image::xdp()), settings_{takes_groups ? 1U : 0U, vlan, {}} {}

void XdpProgram::attach(const KernelLink& link, Nanos patience) {
    const int program = object_.program_fd("iops_take");
    for (const Nanos deadline = monotonic_now() + patience; true;
         std::this_thread::sleep_for(std::chrono::milliseconds(1))) {
        attachment_ = link_program(program, link.index, XDP_FLAGS_DRV_MODE);
        if (attachment_ || (errno != EBUSY && errno != EEXIST) || monotonic_now() >= deadline) break;
    }
    if (!attachment_ && errno != EBUSY && errno != EEXIST) {
        why_generic_ = errno_text();
        attachment_ = link_program(program, link.index, XDP_FLAGS_SKB_MODE);
    }
    if (!attachment_ && (errno == EBUSY || errno == EEXIST)) {
        throw Error(Fault::conflict,
                    "{0} already has an XDP program; stop what put it there, or run `ip link set dev {0} xdp off`",
                    link.name);
    }
    if (!attachment_) throw system_failure("cannot attach the XDP program to {}", link.name);
    if (settings_.takes_groups == 0) return;

    // A NIC may have room for fewer MACs than there are groups, so it must pass all multicast. The request lasts as
    // long as the socket.
    all_multicast_ = Fd(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
    const packet_mreq request{.mr_ifindex = link.index, .mr_type = PACKET_MR_ALLMULTI, .mr_alen = 0, .mr_address = {}};
    if (setsockopt(all_multicast_.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof request) != 0) {
        log::warning("{} takes no multicast ({}), so group packets may never arrive", link.name, errno_text());
    }
}

void XdpProgram::follow(const Mac& mac, const Mac& vlan_mac, const std::vector<Prefix>& pools,
                        const std::vector<Prefix>& own_addresses) {
    std::memcpy(settings_.macs[0], mac.bytes.data(), mac.bytes.size());
    std::memcpy(settings_.macs[1], vlan_mac.bytes.data(), mac.bytes.size());
    object_.set(settings_);
    std::map<Prefix, iops_place> places;
    for (const Prefix& pool : pools) places[pool] = IOPS_POOL;
    for (const Prefix& own : own_addresses) places[own] = IOPS_HOST;
    if (places == places_) return;
    // The new ones first, so that an address in both an old pool and a new one is never in neither.
    for (const auto& [prefix, place] : places) object_.mark(prefix, place);
    for (const auto& [prefix, place] : std::exchange(places_, places)) {
        if (!places.contains(prefix)) object_.unmark(prefix);
    }
}

Protection XdpProgram::protect(const Raised& raised) {
    std::erase_if(raised_, [&](const auto& each) {
        if (!raised.contains(each.first)) object_.erase("raised", each.first);
        return !raised.contains(each.first);
    });
    static_assert(index(Priority::imminent_peril) == IOPS_PERIL && index(Priority::emergency) == IOPS_EMERGENCY);
    for (const auto& [prefix, priority] : raised) {
        const auto known = raised_.find(prefix);
        // One place stays free, because a full trie refuses even to change a value.
        if (known != raised_.end() ? known->second == priority : raised_.size() + 1 == IOPS_MAX_RAISED) continue;
        object_.put("raised", prefix, static_cast<uint8_t>(priority));
        raised_[prefix] = priority;
    }
    const size_t refused = raised.size() - raised_.size();
    return {Protection::Kind::early_drop, raised_.size(), refused,
            refused != 0 ? fmt::format("the limit is {} addresses", raised_.size()) : ""};
}

bool XdpProgram::is_attached() const {
    bpf_link_info info{};
    uint32_t size = sizeof info;
    return bpf_obj_get_info_by_fd(attachment_.get(), &info, &size) != 0 || info.xdp.ifindex != 0;
}

void XdpProgram::add_socket(unsigned queue, int socket) const {
    object_.update("sockets", &queue, &socket);
}

}  // namespace iops

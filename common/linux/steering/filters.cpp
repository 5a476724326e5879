#include "common/linux/steering/filters.hpp"

#include <linux/if_ether.h>
#include <linux/pkt_cls.h>
#include <netinet/in.h>

#include <algorithm>
#include <csignal>
#include <sstream>

#include "common/linux/netlink.hpp"

namespace iops::steering {
namespace {

using Request = netlink::Request<tcmsg>;

constexpr uint32_t ingress = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_INGRESS);
constexpr uint32_t egress = TC_H_MAKE(TC_H_CLSACT, TC_H_MIN_EGRESS);

tcmsg header_for(int interface, uint32_t parent, uint32_t handle = 0, uint32_t info = 0) {
    return {AF_UNSPEC, 0, 0, interface, handle, parent, info};
}

Request filter_request(int type, int flags, const Filter& filter) {
    Request request(
        type, flags,
        header_for(filter.interface, ingress, filter.handle, uint32_t{filter.priority} << 16U | htons(ETH_P_ALL)));
    nla_put_string(request.get(), TCA_KIND, "bpf");
    return request;
}

int change_qdisc(const KernelNet& kernel, int type, int flags, int interface) {
    const Request request(type, flags, header_for(interface, TC_H_CLSACT, TC_H_MAKE(TC_H_CLSACT, 0)));
    nla_put_string(request.get(), TCA_KIND, "clsact");
    return request.send(kernel.socket());
}

void read_name(const std::string& name, Filter& filter) {
    std::istringstream words(name);
    std::string first;
    Label label;
    if (name.starts_with("iops_uplink:") || name.starts_with("iops_downlink:")) {
        filter.label = label;
        filter.made_qdisc = true;
    } else if (words >> first >> label.tun >> label.owner.pid >> label.host_digest >> label.options_digest >>
                   filter.made_qdisc &&
               first == "iops") {
        filter.label = label;
    }
}

std::vector<Filter> read_filters(const KernelNet& kernel, int interface, uint32_t parent) {
    std::vector<Filter> found;
    const auto take = [&](const Request::Answer& answer) {
        if (answer->tcm_handle == 0 || netlink::number_of(answer[TCA_CHAIN]) != 0) return;
        Filter& filter =
            found.emplace_back(Filter{interface, static_cast<uint16_t>(answer->tcm_info >> 16U), answer->tcm_handle});
        nlattr* options = answer[TCA_OPTIONS];
        if (options != nullptr && netlink::text_of(answer[TCA_KIND]) == "bpf")
            read_name(
                netlink::text_of(nla_find(static_cast<nlattr*>(nla_data(options)), nla_len(options), TCA_BPF_NAME)),
                filter);
    };
    netlink::require(Request(RTM_GETTFILTER, NLM_F_DUMP, header_for(interface, parent)).send(kernel.socket(), take),
                     "read the tc filters");
    return found;
}

bool made_qdisc(const std::vector<Filter>& filters) {
    return std::ranges::any_of(filters, [](const Filter& each) { return each.label && each.made_qdisc; });
}

}  // namespace

bool Owner::is_alive() const {
    return pid > 0 && (kill(pid, 0) == 0 || errno == EPERM);
}

std::vector<Filter> filters_on(const KernelNet& kernel, int interface) {
    return read_filters(kernel, interface, ingress);
}

void put_filter(const KernelNet& kernel, const Filter& filter, int program) {
    const bool qdisc_is_ours = change_qdisc(kernel, RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, filter.interface) >= 0 ||
                               made_qdisc(filters_on(kernel, filter.interface));
    const Label label = filter.label.value_or(Label{});
    const std::string name = fmt::format("iops {} {} {} {} {:d}", label.tun, label.owner.pid, label.host_digest,
                                         label.options_digest, qdisc_is_ours);
    const Request request = filter_request(RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, filter);
    nlattr* options = nla_nest_start(request.get(), TCA_OPTIONS);
    nla_put_u32(request.get(), TCA_BPF_FD, static_cast<uint32_t>(program));
    nla_put_string(request.get(), TCA_BPF_NAME, name.c_str());
    nla_put_u32(request.get(), TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT);
    nla_nest_end(request.get(), options);
    netlink::require(request.send(kernel.socket()), fmt::format("add a tc filter of priority {}", filter.priority));
}

bool remove_filters(const KernelNet& kernel, int interface, const std::function<bool(const Filter&)>& choose) {
    const std::vector<Filter> before = filters_on(kernel, interface);
    size_t removed = 0;
    for (const Filter& filter : before) {
        if (!filter.label || !choose(filter)) continue;
        const int result = filter_request(RTM_DELTFILTER, 0, filter).send(kernel.socket());
        if (result == -NLE_PERM) netlink::require(result, "remove a tc filter");  // otherwise it has just gone
        removed++;
    }
    if (removed == before.size() && made_qdisc(before) && read_filters(kernel, interface, egress).empty())
        change_qdisc(kernel, RTM_DELQDISC, 0, interface);
    return removed != 0;
}

}  // namespace iops::steering

#include "dataplane/classify.hpp"

#include "dataplane/enqueue.hpp"
#include "dataplane/host.hpp"
#include "dataplane/icmp.hpp"

namespace iops {
namespace {

/// An IPv4 packet that may be fragmented goes on whole: it came over this link, and the gateway can split it.
template <class Address>
bool is_too_big(const Context& context, const rte_mbuf* packet) {
    if (ip_bytes(packet) <= context.site->sgi().largest) return false;
    using Header = IpHeader<Ip4>;
    return family_of<Address> == Family::v6 || ip_bytes(packet) > max_mtu ||
           (load_be16(ip_of(packet) + Header::fragment_at) & Header::dont_fragment) != 0;
}

void refuse_with_icmp(Context& context, rte_mbuf* packet, Drop why) {
    send_icmp_error(context, packet, why);
    context.drop(packet, why);
}

/// Gives the receiver its real address and shows it the sender's application address, so that it answers through us.
template <class Address>
bool translate(const Pools& pools, rte_mbuf* packet, const Ip& receiver) {
    uint8_t* ip = ip_of(packet);
    const Transport transport = find_transport(ip, ip_bytes(packet));
    if (transport.malformed) return false;
    const Ip sender = source_of<Address>(ip);
    replace_address(ip, IpHeader<Address>::destination_at, receiver.as<Address>(), transport.checksum);
    replace_address(ip, IpHeader<Address>::source_at, pools.to_application(sender).value_or(sender).as<Address>(),
                    transport.checksum);
    IpHeader<Address>::seal(ip);
    return true;
}

/// Queues the packet once for each lane that its copies leave by. The jobs share its buffer.
void queue_group(Context& context, Job& job, table::Tag sender, const table::Group& group, bool has_unicast) {
    struct Leg {
        Lane lane;
        table::BearerId bearer;
    };
    std::array<Leg, table::max_group_bearers> legs;
    unsigned leg_count = 0;
    bool uses_sgi_lane = has_unicast;
    for (const table::BearerId bearer : group.bearers()) {
        const BearerRoute* route = context.site->route(bearer);
        if (route == nullptr || route->lane == sgi_lane) {
            uses_sgi_lane = true;
        } else {
            legs[leg_count++] = {route->lane, bearer};
        }
    }
    const unsigned further_jobs = leg_count - (uses_sgi_lane ? 0 : 1);
    if (further_jobs != 0) {
        rte_pktmbuf_refcnt_update(job.packet, static_cast<int16_t>(further_jobs));
        context.counters.originated += further_jobs;
    }
    if (uses_sgi_lane) enqueue(context, group.priority, sgi_lane, sender, job);
    job.kind = Job::Kind::bearer;
    for (const Leg& leg : std::span(legs.data(), leg_count)) {
        job.bearer = leg.bearer;
        enqueue(context, group.priority, leg.lane, sender, job);
    }
}

}  // namespace

template <class Address>
void admit_private(Context& context, rte_mbuf* packet, table::UserValue sender, table::UserValue receiver) {
    const Site& site = *context.site;
    const uint8_t* ip = ip_of(packet);
    std::optional<Ip> real_address;
    if (!receiver) {
        const Ip destination = destination_of<Address>(ip);
        real_address = site.pools.to_ue(destination);
        if (real_address) {
            receiver = context.reader().user(real_address->as<Address>());
        } else if (!any_contains(site.pools.ue, destination)) {
            return pass_to_host(context, PortId::sgi, packet);
        }
    }
    if (!sender) return context.drop(packet, Drop::unknown_source);
    if (!receiver) return context.drop(packet, Drop::unknown_destination);
    if (ip[IpHeader<Address>::ttl_at] <= 1)
        return refuse_with_icmp(context, packet, Drop::ttl_expired);  // RFC 1812 5.3.1
    if (is_too_big<Address>(context, packet)) return refuse_with_icmp(context, packet, Drop::too_big);
    if (real_address && !translate<Address>(site.pools, packet, *real_address)) {
        return context.drop(packet, Drop::malformed);
    }
    if (context.weight != 0) count_private(context, sender, receiver);

    const Priority priority = std::max(sender.priority(), receiver.priority());  // TS 23.180 10.2.3
    const std::optional<Mac>& gateway = site.sgi().gateway[index(family_of<Address>)];
    if (context.direct && gateway) {
        inherit_frames(context, priority, PortId::sgi, packet);
        turn_round<Address>(frame_of(packet), {*gateway, site.sgi().mac}, site.mark(priority));
        context.counters.classes[index(priority)].packets += 1;
        return context.outbox(PortId::sgi, priority).add(packet, context.now);
    }
    enqueue(context, priority, sgi_lane, sender.tag(), make_job<Address>(context, packet, Job::Kind::private_call));
}

template <class Address>
void admit_group(Context& context, rte_mbuf* packet, table::UserValue sender, const table::Group* group) {
    const uint8_t* ip = ip_of(packet);
    const Transport transport = find_transport(ip, ip_bytes(packet));
    if ((group == nullptr && !Ip(destination_of<Address>(ip)).is_group()) || transport.is_group_management(ip)) {
        return pass_to_host(context, PortId::sgi, packet);
    }
    if (transport.malformed) return context.drop(packet, Drop::malformed);
    if (!sender) return context.drop(packet, Drop::unknown_source);
    if (group == nullptr) return context.drop(packet, Drop::unknown_group);

    // Under overload most packets end here, so it comes before the search of the members, which costs more.
    ClassQueue& queue = context.queue(group->priority);
    if (group->bearer_count == 0 &&
        queue.would_refuse(sgi_lane, sender.tag(), context.tuning(group->priority).queue_limit)) {
        context.counters.classes[index(group->priority)].packets += 1;
        return context.drop(packet, Drop::queue_full, group->priority);
    }

    const auto source = source_of<Address>(ip);
    const bool sender_has_unicast = table::around(context.reader(), group->unicast<Address>(), source).is_member;
    if (!sender_has_unicast && !table::around(context.reader(), group->others<Address>(), source).is_member) {
        return context.drop(packet, Drop::not_member);
    }
    // We relay a group packet and do not route it, so the TTL of 1 that sockets give it is enough.
    if (ip[IpHeader<Address>::ttl_at] == 0) return context.drop(packet, Drop::ttl_expired);
    if (is_too_big<Address>(context, packet)) return refuse_with_icmp(context, packet, Drop::too_big);
    const bool has_unicast = group->unicast_count > (sender_has_unicast ? 1U : 0U);
    if (!has_unicast && group->bearer_count == 0) return context.drop(packet, Drop::no_receivers);

    if (context.weight != 0) {
        context.table->users.of(sender.tag()).in += context.weight;
        context.table->groups.of(group->tag).in += context.weight;
    }
    Job job = make_job<Address>(context, packet, Job::Kind::group);
    job.checksum = transport.checksum;
    queue_group(context, job, sender.tag(), *group, has_unicast);
}

template void admit_private<Ip4>(Context&, rte_mbuf*, table::UserValue, table::UserValue);
template void admit_private<Ip6>(Context&, rte_mbuf*, table::UserValue, table::UserValue);
template void admit_group<Ip4>(Context&, rte_mbuf*, table::UserValue, const table::Group*);
template void admit_group<Ip6>(Context&, rte_mbuf*, table::UserValue, const table::Group*);

}  // namespace iops

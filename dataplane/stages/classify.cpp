#include "dataplane/stages/classify.hpp"

namespace iops {
namespace {

/// An IPv4 packet that may be fragmented goes on whole: it came over this link, and the gateway can split it.
template <class Address>
bool is_too_big(const Turn& turn, const rte_mbuf* packet) {
    if (ip_bytes(packet) <= turn.snapshot.sgi().largest) return false;
    using Header = IpHeader<Ip4>;
    return family_of<Address> == Family::v6 || ip_bytes(packet) > max_mtu ||
           (load_be16(ip_of(packet) + Header::fragment_at) & Header::dont_fragment) != 0;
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

}  // namespace

/// Lists the packet's bearer copies to be made at once, if each is one plain frame that has nothing to wait for.
bool Classifier::go_straight(rte_mbuf* packet, const table::Group& group) const {
    const PortId port = turn.snapshot.bearer_port;
    StraightCopies& straight = egress.straight;
    unsigned count = straight.count;
    // Each copy may need a Map before it.
    if (!burst.bearer_bypass || egress.has_jobs(port) || count + group.bearer_count > StraightCopies::capacity ||
        egress.frames_for(port) + 2 * (count + group.bearer_count) > 2 * max_burst)
        return false;
    for (const table::BearerId bearer : group.bearers()) {
        const BearerRoute* route = turn.snapshot.route(bearer);
        if (route == nullptr || route->lane != index(port) ||
            !route->tunnels_whole(ip_bytes(packet), turn.snapshot.port(port).mtu))
            return false;
        straight.copies[count++] = {packet, &group, route};
    }
    straight.count = count;
    accounting.of(group.priority).packets += 1;
    return true;
}

/// Queues the packet once for each lane that its copies leave by. The jobs share its buffer.
void Classifier::queue_group(Job& job, table::Tag sender, const table::Group& group, bool has_unicast) const {
    struct Branch {
        Lane lane;
        table::BearerId bearer;
    };
    std::array<Branch, table::max_group_bearers> branches;
    unsigned branch_count = 0;
    bool uses_sgi_lane = has_unicast;
    for (const table::BearerId bearer : group.bearers()) {
        const BearerRoute* route = turn.snapshot.route(bearer);
        if (route == nullptr || route->lane == sgi_lane) {
            uses_sgi_lane = true;
        } else {
            branches[branch_count++] = {route->lane, bearer};
        }
    }
    const unsigned further_jobs = branch_count - (uses_sgi_lane ? 0 : 1);
    if (further_jobs != 0) {
        rte_pktmbuf_refcnt_update(job.packet, static_cast<int16_t>(further_jobs));
        accounting.counters.originated += further_jobs;
    }
    if (uses_sgi_lane) egress.enqueue(turn, group.priority, sgi_lane, sender, job);
    job.kind = Job::Kind::bearer;
    for (const Branch& branch : std::span(branches.data(), branch_count)) {
        job.bearer = branch.bearer;
        egress.enqueue(turn, group.priority, branch.lane, sender, job);
    }
}

template <class Address>
void Classifier::admit_private(rte_mbuf* packet, table::UserValue sender, table::UserValue receiver) const {
    const Snapshot& snapshot = turn.snapshot;
    const uint8_t* ip = ip_of(packet);
    std::optional<Ip> real_address;
    if (!receiver) {
        const Ip destination = destination_of<Address>(ip);
        real_address = snapshot.pools.to_ue(destination);
        if (real_address) {
            receiver = turn.table.user(real_address->as<Address>());
        } else if (!any_contains(snapshot.pools.ue, destination)) {
            return slow_path.to_host(turn, PortId::sgi, packet);
        }
    }
    if (!sender) return drop(packet, Drop::unknown_source);
    if (!receiver) return drop(packet, Drop::unknown_destination);
    if (ip[IpHeader<Address>::ttl_at] <= 1) return slow_path.reject(turn, packet, Drop::ttl_expired);  // RFC 1812 5.3.1
    if (is_too_big<Address>(turn, packet)) return slow_path.reject(turn, packet, Drop::too_big);
    if (real_address && !translate<Address>(snapshot.pools, packet, *real_address)) {
        return drop(packet, Drop::malformed);
    }
    if (burst.weight != 0) count_private(sender, receiver);

    const Priority priority = std::max(sender.priority(), receiver.priority());  // TS 23.180 10.2.3
    const std::optional<Mac>& gateway = snapshot.sgi().gateway[index(family_of<Address>)];
    if (burst.bypass && gateway) {
        if (burst.saw_a_raise(turn)) egress.promote_frames(priority, PortId::sgi, packet);
        turn_round<Address>(frame_of(packet), {*gateway, snapshot.sgi().mac}, snapshot.mark(priority));
        accounting.of(priority).packets += 1;
        return egress.tx_buffer(PortId::sgi, priority).add(packet, turn.now);
    }
    egress.enqueue(turn, priority, sgi_lane, sender.tag(), make_job<Address>(turn, packet, Job::Kind::private_call));
}

template <class Address>
void Classifier::admit_group(rte_mbuf* packet, table::UserValue sender, const table::Group* group) const {
    const uint8_t* ip = ip_of(packet);
    const Transport transport = find_transport(ip, ip_bytes(packet));
    if ((group == nullptr && !Ip(destination_of<Address>(ip)).is_group()) || transport.is_group_management(ip)) {
        return slow_path.to_host(turn, PortId::sgi, packet);
    }
    if (transport.malformed) return drop(packet, Drop::malformed);
    if (!sender) return drop(packet, Drop::unknown_source);
    if (group == nullptr) return drop(packet, Drop::unknown_group);

    // Under overload most packets end here, so it comes before the search of the members, which costs more.
    if (group->bearer_count == 0 && egress.would_shed(turn, group->priority, sender.tag())) {
        accounting.of(group->priority).packets += 1;
        return accounting.drop(turn, packet, Drop::queue_full, group->priority);
    }

    const auto source = source_of<Address>(ip);
    const bool sender_has_unicast = table::around(turn.table, group->unicast<Address>(), source).is_member;
    if (!sender_has_unicast && !table::around(turn.table, group->others<Address>(), source).is_member) {
        return drop(packet, Drop::not_member);
    }
    // We relay a group packet and do not route it, so the TTL of 1 that sockets give it is enough.
    if (ip[IpHeader<Address>::ttl_at] == 0) return drop(packet, Drop::ttl_expired);
    if (is_too_big<Address>(turn, packet)) return slow_path.reject(turn, packet, Drop::too_big);
    const bool has_unicast = group->unicast_count > (sender_has_unicast ? 1U : 0U);
    if (!has_unicast && group->bearer_count == 0) return drop(packet, Drop::no_receivers);

    if (burst.weight != 0) {
        EntryCounters::Entry& talker = accounting.of_user(sender.tag());
        count_in(talker);
        talker.talked_in.set(group->tag.bits());
        talker.talked.set(EntryCounters::coarse(turn.now));
        count_in(accounting.of_group(group->tag));
    }
    // Copies that share a port share their fate, so those for bearers go ahead only on a port of their own.
    const bool went_straight = group->bearer_count != 0 && (!has_unicast || turn.snapshot.bearer_port != PortId::sgi) &&
                               go_straight(packet, *group);
    if (went_straight && !has_unicast) return;
    Job job = make_job<Address>(turn, packet, Job::Kind::group);
    job.checksum = transport.checksum;
    if (!went_straight) return queue_group(job, sender.tag(), *group, has_unicast);
    rte_pktmbuf_refcnt_update(packet, 1);
    accounting.counters.originated += 1;
    egress.enqueue(turn, group->priority, sgi_lane, sender.tag(), job);
}

template void Classifier::admit_private<Ip4>(rte_mbuf*, table::UserValue, table::UserValue) const;
template void Classifier::admit_private<Ip6>(rte_mbuf*, table::UserValue, table::UserValue) const;
template void Classifier::admit_group<Ip4>(rte_mbuf*, table::UserValue, const table::Group*) const;
template void Classifier::admit_group<Ip6>(rte_mbuf*, table::UserValue, const table::Group*) const;

}  // namespace iops

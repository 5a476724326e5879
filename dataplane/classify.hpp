// The classify stage: finishes the lookups and applies the packet rules. Each packet is dropped, handed to the
// kernel, queued in its class or, when nothing waits, made ready to send.
#pragma once

#include "dataplane/parse.hpp"

namespace iops {

/// The rules for any unicast packet, given what the table holds for its two addresses.
template <class Address>
[[gnu::noinline]] void admit_private(Context& context, rte_mbuf* packet, table::UserValue sender,
                                     table::UserValue receiver);
/// The rules for any multicast packet.
template <class Address>
[[gnu::noinline]] void admit_group(Context& context, rte_mbuf* packet, table::UserValue sender,
                                   const table::Group* group);

inline void count_private(Context& context, table::UserValue sender, table::UserValue receiver) {
    context.table->users.of(sender.tag()).in += context.weight;
    context.table->users.of(receiver.tag()).out += context.weight;
}

/// Sends the commonest packet on its way in place: a normal call between known users while nothing waits.
/// All others take `admit_private`, which would do the same for that one.
template <class Match, class Address>
void classify_private(Context& context, const Batch<Address>& batch) {
    if (batch.count == 0) return;
    const PortState& sgi = context.site->sgi();
    const std::optional<Mac>& gateway = sgi.gateway[index(family_of<Address>)];
    const Macs macs{gateway.value_or(Mac{}), sgi.mac};
    const Mark mark = context.site->mark(Priority::normal);
    const unsigned longest_frame = context.direct && gateway ? sgi.largest + ethernet_bytes : 0;
    const bool counting = context.weight != 0;
    const table::Index<Address> users = batch.sources;

    Outbox& outbox = context.outbox(PortId::sgi, Priority::normal);
    rte_mbuf** next = outbox.end();
    const auto commit = [&] {
        const auto count = static_cast<size_t>(next - outbox.end());
        context.counters.classes[index(Priority::normal)].packets += count;
        outbox.extend(count, context.now);
    };
    for (unsigned i = 0, count = batch.count; i < count; i++) {
        rte_mbuf* packet = batch.packets[i];
        uint8_t* frame = batch.frames[i];
        const uint8_t* ip = frame + ethernet_bytes;
        const table::UserValue sender{users.template find<Match>(batch.source_homes[i], source_of<Address>(ip))};
        const table::UserValue receiver{
            users.template find<Match>(batch.destination_homes[i], destination_of<Address>(ip))};
        if (sender.is_normal() && receiver.is_normal() && ip[IpHeader<Address>::ttl_at] > 1 &&
            packet->data_len <= longest_frame) [[likely]] {
            turn_round<Address>(frame, macs, mark);
            *next++ = packet;
            if (counting) count_private(context, sender, receiver);
        } else {
            commit();
            admit_private<Address>(context, packet, sender, receiver);
            next = outbox.end();
        }
    }
    commit();
}

template <class Match, class Address>
void classify_group(Context& context, const Batch<Address>& batch) {
    std::array<const table::Group*, max_burst> groups;
    for (unsigned i = 0; i < batch.count; i++) {
        const auto address = destination_of<Address>(batch.frames[i] + ethernet_bytes);
        groups[i] =
            context.reader().record(batch.destinations.template find<Match>(batch.destination_homes[i], address));
        __builtin_prefetch(groups[i]);
    }
    for (unsigned i = 0; i < batch.count; i++) {
        const auto source = source_of<Address>(batch.frames[i] + ethernet_bytes);
        const table::UserValue sender{batch.sources.template find<Match>(batch.source_homes[i], source)};
        admit_group<Address>(context, batch.packets[i], sender, groups[i]);
    }
}

template <class Match>
void classify(Context& context, const ParsedBurst& burst) {
    classify_private<Match>(context, burst.v4.unicast);
    classify_private<Match>(context, burst.v6.unicast);
    classify_group<Match>(context, burst.v4.multicast);
    classify_group<Match>(context, burst.v6.multicast);
}

}  // namespace iops

// The classify stage: looks the addresses up and applies the packet rules. Each packet is dropped, handed to the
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
    if (sender) context.table->users.of(sender.tag()).in += context.weight;
    if (receiver) context.table->users.of(receiver.tag()).out += context.weight;
}

/// What it takes to send a normal private packet straight back.
template <class Address>
struct Turnaround {
    Macs macs;
    Mark mark;
    unsigned largest_packet;
    bool has_normal_map;
    table::NormalMap<Address> normal_map;
};

template <class Match>
bool is_normal(const table::Index<Ip6>& users, uint32_t home, const Ip6& key) {
    if (Match::has_normal(users.bucket(home), key)) [[likely]] {
        return true;
    }
    return (users.find(key) & table::UserValue::normal_bit) !=
           0;  // a key that found its home full is in a later bucket
}

/// Turns round, in place, the run of packets from `first` that are of the commonest kind: a normal call between known
/// users. Returns where the run ends. `admit_private` would do the same for them, and takes whatever this leaves.
template <class Match, class Wide, class Address>
unsigned turn_round_normal_calls(const Context& context, const Batch<Address>& batch, unsigned first,
                                 const Mac& gateway) {
    const PortState& sgi = context.site->sgi();
    const Turnaround<Address> way{{gateway, sgi.mac},
                                  context.site->mark(Priority::normal),
                                  sgi.largest,
                                  context.reader().has_normal_map<Address>(),
                                  context.reader().normal_map<Address>()};
    const table::Index<Address> users = batch.source_index;
    const auto is_normal_user = [&](uint32_t home, const Address& key) {
        if constexpr (family_of<Address> == Family::v6) {
            if (!way.has_normal_map) return is_normal<Match>(users, home, key);
        }
        return way.normal_map.has(key);
    };
    const size_t count = batch.count;
    size_t at = first;
    while (at + Wide::width <= count && Wide::turn_round(way, batch, at)) at += Wide::width;
    // Deciding and writing are separate loops, so that the lookups' cache misses overlap with no store among them.
    const size_t undecided = at;
    for (; at < count; at++) {
        const uint8_t* ip = batch.frames[at] + ethernet_bytes;
        if (!is_normal_user(batch.source_homes[at], batch.sources[at]) ||
            !is_normal_user(batch.destination_homes[at], batch.destinations[at]) ||
            ip[IpHeader<Address>::ttl_at] <= 1 || IpHeader<Address>::packet_bytes(ip) > way.largest_packet)
            [[unlikely]] {
            break;
        }
    }
    for (uint8_t* frame : std::span(batch.frames).subspan(undecided, at - undecided))
        turn_round<Address>(frame, way.macs, way.mark);
    return static_cast<unsigned>(at);
}

template <class Match, class Wide, class Address>
void classify_private(Context& context, Batch<Address>& batch) {
    if (batch.count == 0) return;
    // A burst of normal calls needs nothing but the normal map.
    bool looking_up = !context.reader().has_normal_map<Address>() || context.weight != 0;
    if (looking_up) batch.start_lookups(context.reader(), false);
    const std::optional<Mac>& gateway = context.site->sgi().gateway[index(family_of<Address>)];
    for (unsigned at = 0; at < batch.count; at++) {
        if (context.direct && gateway && context.reader().has_table()) {
            const unsigned first =
                std::exchange(at, turn_round_normal_calls<Match, Wide>(context, batch, at, *gateway));
            Outbox& outbox = context.outbox(PortId::sgi, Priority::normal);
            std::copy(batch.packets.begin() + first, batch.packets.begin() + at, outbox.end());
            outbox.extend(at - first, context.now);
            context.counters.classes[index(Priority::normal)].packets += at - first;
            for (unsigned i = first; context.weight != 0 && i < at; i++) {
                count_private(context, {batch.template find_source<Match>(i)},
                              {batch.template find_destination<Match>(i)});
            }
            if (at == batch.count) return;
        }
        if (!std::exchange(looking_up, true)) batch.start_lookups(context.reader(), false);
        admit_private<Address>(context, batch.packets[at], {batch.template find_source<Match>(at)},
                               {batch.template find_destination<Match>(at)});
    }
}

template <class Match, class Address>
void classify_group(Context& context, Batch<Address>& batch) {
    if (batch.count == 0) return;
    batch.start_lookups(context.reader(), true);
    std::array<const table::Group*, batch_size> groups;
    for (unsigned i = 0; i < batch.count; i++) {
        groups[i] = context.reader().record(batch.template find_destination<Match>(i));
        __builtin_prefetch(groups[i]);
    }
    for (unsigned i = 0; i < batch.count; i++) {
        admit_group<Address>(context, batch.packets[i], {batch.template find_source<Match>(i)}, groups[i]);
    }
}

template <class Match, class Wide>
void classify(Context& context, ParsedBurst& burst) {
    classify_private<Match, Wide>(context, burst.v4.unicast);
    classify_private<Match, Wide>(context, burst.v6.unicast);
    classify_group<Match>(context, burst.v4.multicast);
    classify_group<Match>(context, burst.v6.multicast);
}

/// Stands in for wide_avx2.hpp on other CPUs, and leaves every packet to the plain loops.
struct NotWide {
    static constexpr size_t width = batch_size;
    static bool parse(rte_mbuf* const* /*packets*/, ParsedBurst& /*burst*/) { return false; }
    template <class Address>
    static bool turn_round(const Turnaround<Address>& /*way*/, const Batch<Address>& /*batch*/, size_t /*at*/) {
        return false;
    }
};

}  // namespace iops

// The classify stage: looks the addresses up and applies the packet rules. Each packet is dropped, handed to the
// kernel, queued in its class or, when nothing waits, made ready to send.
#pragma once

#include "dataplane/stages/parse.hpp"

namespace iops {

/// The packet rules, for one burst.
struct Classifier {
    const Turn& turn;
    const Burst& burst;
    Egress& egress;
    SlowPath& slow_path;
    Accounting& accounting;

    /// For any unicast packet, given what the table holds for its two addresses.
    template <class Address>
    [[gnu::noinline]] void admit_private(rte_mbuf* packet, table::UserValue sender, table::UserValue receiver) const;
    /// For any multicast packet.
    template <class Address>
    [[gnu::noinline]] void admit_group(rte_mbuf* packet, table::UserValue sender, const table::Group* group) const;

    void count_private(table::UserValue sender, table::UserValue receiver) const {
        if (sender) count_in(accounting.of_user(sender.tag()));
        if (receiver) accounting.of_user(receiver.tag()).out += burst.weight;
    }

private:
    void count_in(EntryCounters::Entry& entry) const {
        entry.in += burst.weight;
        entry.heard.set(EntryCounters::coarse(turn.now));
    }
    void drop(rte_mbuf* packet, Drop why) const { accounting.drop(turn, packet, why); }
    void queue_group(Job& job, table::Tag sender, const table::Group& group, bool has_unicast) const;
    bool go_straight(rte_mbuf* packet, const table::Group& group) const;
};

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
unsigned turn_round_normal_calls(const Turn& turn, const Batch<Address>& batch, unsigned first, const Mac& gateway) {
    const PortState& sgi = turn.snapshot.sgi();
    const Turnaround<Address> way{{gateway, sgi.mac},
                                  turn.snapshot.mark(Priority::normal),
                                  sgi.largest,
                                  turn.table.has_normal_map<Address>(),
                                  turn.table.normal_map<Address>()};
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
void classify_private(const Classifier& rules, Batch<Address>& batch) {
    if (batch.count == 0) return;
    const Turn& turn = rules.turn;
    // A burst of normal calls needs nothing but the normal map.
    bool looking_up = !turn.table.has_normal_map<Address>() || rules.burst.weight != 0;
    if (looking_up) batch.start_lookups(turn.table, false);
    const std::optional<Mac>& gateway = turn.snapshot.sgi().gateway[index(family_of<Address>)];
    for (unsigned at = 0; at < batch.count; at++) {
        if (rules.burst.bypass && gateway && turn.table.has_table()) {
            const unsigned first = std::exchange(at, turn_round_normal_calls<Match, Wide>(turn, batch, at, *gateway));
            TxBuffer& tx_buffer = rules.egress.tx_buffer(PortId::sgi, Priority::normal);
            std::copy(batch.packets.begin() + first, batch.packets.begin() + at, tx_buffer.end());
            tx_buffer.extend(at - first, turn.now);
            rules.accounting.of(Priority::normal).packets += at - first;
            for (unsigned i = first; rules.burst.weight != 0 && i < at; i++) {
                rules.count_private({batch.template find_source<Match>(i)},
                                    {batch.template find_destination<Match>(i)});
            }
            if (at == batch.count) return;
        }
        if (!std::exchange(looking_up, true)) batch.start_lookups(turn.table, false);
        rules.admit_private<Address>(batch.packets[at], {batch.template find_source<Match>(at)},
                                     {batch.template find_destination<Match>(at)});
    }
}

template <class Match, class Address>
void classify_group(const Classifier& rules, Batch<Address>& batch) {
    if (batch.count == 0) return;
    const Turn& turn = rules.turn;
    batch.start_lookups(turn.table, true);
    std::array<const table::Group*, batch_size> groups;
    for (unsigned i = 0; i < batch.count; i++) {
        groups[i] = turn.table.record(batch.template find_destination<Match>(i));
        __builtin_prefetch(groups[i]);
    }
    for (unsigned i = 0; i < batch.count; i++) {
        rules.admit_group<Address>(batch.packets[i], {batch.template find_source<Match>(i)}, groups[i]);
    }
}

template <class Match, class Wide>
void classify(const Turn& turn, const Burst& burst, ParsedBurst& parsed, Egress& egress, SlowPath& slow_path,
              Accounting& accounting) {
    const Classifier rules{turn, burst, egress, slow_path, accounting};
    classify_private<Match, Wide>(rules, parsed.v4.unicast);
    classify_private<Match, Wide>(rules, parsed.v6.unicast);
    classify_group<Match>(rules, parsed.v4.multicast);
    classify_group<Match>(rules, parsed.v6.multicast);
}

/// Stands in for simd/avx2.hpp on other CPUs, and leaves every packet to the plain loops.
struct NotWide {
    static constexpr size_t width = batch_size;
    static bool parse(rte_mbuf* const* /*packets*/, ParsedBurst& /*burst*/) { return false; }
    template <class Address>
    static bool turn_round(const Turnaround<Address>& /*way*/, const Batch<Address>& /*batch*/, size_t /*at*/) {
        return false;
    }
};

}  // namespace iops

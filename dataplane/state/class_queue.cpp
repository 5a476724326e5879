#include "dataplane/state/class_queue.hpp"

#include <algorithm>

namespace iops {

ClassQueue::ClassQueue(uint32_t capacity)
    : slots_(capacity),
      flows_(capacity),
      buckets_(std::bit_ceil(capacity) * size_t{4}, none),
      by_length_(capacity + 1, none) {
    for (uint32_t i = 0; i + 1 < capacity; i++) slots_[i].next = flows_[i].next_in_bucket = static_cast<Ref>(i + 1);
    for (Round& round : rounds_) round.heap.reserve(capacity);
}

rte_mbuf* ClassQueue::push(Lane lane, table::Tag sender, const Job& job, uint32_t limit) {
    if (would_refuse(lane, sender, limit)) return job.packet;
    rte_mbuf* shed =
        size_ >= limit ? evict_from(by_length_[longest_]) : nullptr;  // it has two jobs or more, so it stays
    Ref* link = find(lane, sender);
    if (*link == none) *link = open_flow(lane, sender);

    const Ref slot = free_slot_;
    free_slot_ = slots_[slot].next;
    slots_[slot] = {job, none};
    Flow& flow = flows_[*link];
    (flow.length == 0 ? flow.first : slots_[flow.last].next) = slot;
    flow.last = slot;
    flow.destinations |= uint64_t{1} << job.destination_bit;
    set_length(*link, flow.length + 1U);
    size_++;
    return shed;
}

Job& ClassQueue::front(Lane lane) {
    Round& round = rounds_[lane];
    if (round.serving == none) round.serving = choose(round);
    return slots_[flows_[round.serving].first].job;
}

void ClassQueue::pop(Lane lane) {
    Round& round = rounds_[lane];
    const Ref served = std::exchange(round.serving, none);
    Flow& flow = flows_[served];
    const uint32_t cost = slots_[flow.first].job.bytes_sent;
    flow.due += cost;
    round.virtual_time += (cost + round.flow_count - 1) / round.flow_count;
    unlink_job(served, &flow.first, none);
    if (flow.length == 0) return close_flow(served);
    round.heap.push_back(served);
    std::push_heap(round.heap.begin(), round.heap.end(), due_later());
}

ClassQueue::Ref ClassQueue::choose(Round& round) {
    // When both kinds are due they take turns, so that neither can starve the other.
    const bool heap_is_due = !round.heap.empty() && flows_[round.heap.front()].due <= round.virtual_time;
    round.served_fresh = round.first_fresh != none && !(heap_is_due && round.served_fresh);
    if (round.served_fresh) {
        const Ref fresh = round.first_fresh;
        round.first_fresh = flows_[fresh].next_fresh;
        flows_[fresh].due = round.virtual_time;
        prefetch_from(round.first_fresh);
        return fresh;
    }
    std::pop_heap(round.heap.begin(), round.heap.end(), due_later());
    const Ref earliest = round.heap.back();
    round.heap.pop_back();
    round.virtual_time = std::max(round.virtual_time, flows_[earliest].due);
    return earliest;
}

/// A job that waited long has left the cache. Each of the next few is fetched one pointer further than last time.
void ClassQueue::prefetch_from(Ref fresh) const {
    for (unsigned ahead = 1; ahead <= 3 && fresh != none; ahead++, fresh = flows_[fresh].next_fresh) {
        const Slot& slot = slots_[flows_[fresh].first];
        if (ahead == 3) {
            __builtin_prefetch(&slot);
            if (flows_[fresh].next_fresh != none) __builtin_prefetch(&flows_[flows_[fresh].next_fresh]);
        } else if (ahead == 2) {
            __builtin_prefetch(slot.job.packet);
            __builtin_prefetch(slot.job.frame, 1);
            __builtin_prefetch(slot.job.frame + RTE_CACHE_LINE_SIZE);
        }
    }
}

/// The link that leads to the sender's flow, or the one to set for a new flow.
ClassQueue::Ref* ClassQueue::find(Lane lane, table::Tag sender) {
    const uint32_t hash = (sender.bits() ^ uint32_t{lane} << 26U) * table::golden32;
    Ref* link = &buckets_[hash * buckets_.size() >> 32U];
    while (*link != none && (flows_[*link].sender != sender || flows_[*link].lane != lane)) {
        link = &flows_[*link].next_in_bucket;
    }
    return link;
}

ClassQueue::Ref ClassQueue::open_flow(Lane lane, table::Tag sender) {
    const Ref flow = free_flow_;
    free_flow_ = flows_[flow].next_in_bucket;
    flows_[flow] = {.sender = sender, .lane = lane};
    Round& round = rounds_[lane];
    (round.first_fresh == none ? round.first_fresh : flows_[round.last_fresh].next_fresh) = flow;
    round.last_fresh = flow;
    round.flow_count++;
    flow_count_++;
    active_lanes_ |= uint64_t{1} << lane;
    return flow;
}

void ClassQueue::close_flow(Ref flow) {
    const Lane lane = flows_[flow].lane;
    *find(lane, flows_[flow].sender) = flows_[flow].next_in_bucket;
    flows_[flow].next_in_bucket = std::exchange(free_flow_, flow);
    flow_count_--;
    if (--rounds_[lane].flow_count == 0) active_lanes_ &= ~(uint64_t{1} << lane);
}

/// Lengths change by one at a time, so keeping flows in a list for each length finds the longest at no cost.
void ClassQueue::set_length(Ref flow, unsigned length) {
    Flow& moved = flows_[flow];
    if (moved.length != 0) {
        (moved.previous_peer == none ? by_length_[moved.length] : flows_[moved.previous_peer].next_peer) =
            moved.next_peer;
        if (moved.next_peer != none) flows_[moved.next_peer].previous_peer = moved.previous_peer;
    }
    moved.length = static_cast<Ref>(length);
    if (length != 0) {
        moved.previous_peer = none;
        moved.next_peer = std::exchange(by_length_[length], flow);
        if (moved.next_peer != none) flows_[moved.next_peer].previous_peer = flow;
    }
    if (length > longest_ || by_length_[longest_] == none) longest_ = moved.length;
}

rte_mbuf* ClassQueue::evict_from(Ref flow) {
    const Ref first = flows_[flow].first;
    const bool spare_first = slots_[first].job.started;
    Ref* link = spare_first ? &slots_[first].next : &flows_[flow].first;
    rte_mbuf* packet = slots_[*link].job.packet;
    unlink_job(flow, link, spare_first ? first : none);
    return packet;
}

void ClassQueue::unlink_job(Ref flow, Ref* link, Ref before) {
    const Ref slot = *link;
    *link = slots_[slot].next;
    if (flows_[flow].last == slot) flows_[flow].last = before;
    slots_[slot].next = std::exchange(free_slot_, slot);
    set_length(flow, flows_[flow].length - 1U);
    size_--;
}

}  // namespace iops

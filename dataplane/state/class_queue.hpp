// The queue of one class on one worker. It is fair among senders, both in what it sheds and in what it serves.
#pragma once

#include <vector>

#include "common/clock.hpp"
#include "dataplane/packet/transport.hpp"
#include "dataplane/state/drop.hpp"
#include "dataplane/table/layout.hpp"

namespace iops {

/// A way out that can be held up without holding up the others: a port, or a bearer with a rate of its own.
/// The first lanes are the ports, by PortId.
using Lane = uint8_t;
inline constexpr unsigned max_lanes = 64;

/// A packet that waits, as it arrived. It is rewritten or copied only as it leaves.
struct Job {
    enum class Kind : uint8_t {
        private_call,
        group,   ///< the unicast copies, and those for bearers that share the SGi lane
        bearer,  ///< the copy for one bearer in another lane
        ready,   ///< a frame that needs no change
    };

    rte_mbuf* packet = nullptr;      ///< null once the job has moved to a higher class
    const uint8_t* frame = nullptr;  ///< only to prefetch it without waiting for `packet`
    Nanos arrived = 0;
    /// The last member served. Members are sorted, so a fan-out resumes rightly even if the group has changed.
    Ip6 served_to{};
    uint32_t bytes_sent = 0;
    table::BearerId bearer{};
    TransportChecksum checksum{};
    Kind kind = Kind::private_call;
    uint8_t destination_bit = 0;  ///< six bits of the destination's hash
    uint8_t bearers_served = 0;
    std::optional<Drop> lost{};  ///< why some of its copies could not be made
    bool started = false;        ///< some copies have left, so the rest must: it is never shed
};

class ClassQueue {
public:
    explicit ClassQueue(uint32_t capacity);

    /// Adds the job. At `limit`, the sender with the most queued loses its oldest packet, or this one if that is the
    /// job's own sender. Returns the packet that was shed, if any.
    rte_mbuf* push(Lane lane, table::Tag sender, const Job& job, uint32_t limit);
    /// Whether `push` would shed the sender's new job itself.
    [[nodiscard]] bool would_refuse(Lane lane, table::Tag sender, uint32_t limit) {
        if (size_ < limit) return false;
        if (longest_ <= 1) return true;
        const Ref flow = *find(lane, sender);
        return flow != none && flows_[flow].length + 1 >= longest_;
    }
    /// The job to work on in an active lane. Once started, it stays in front until `pop`.
    Job& front(Lane lane);
    /// Removes the job that `front` gave, and charges its sender for the bytes that it sent.
    void pop(Lane lane);

    /// Visits the sender's jobs, oldest first, unless none can be for that destination.
    template <class Visit>
    void for_each_of(Lane lane, table::Tag sender, uint8_t destination_bit, Visit visit) {
        const Ref flow = *find(lane, sender);
        if (flow == none || (flows_[flow].destinations >> destination_bit & 1U) == 0) return;
        uint64_t remaining = 0;
        for (Ref at = flows_[flow].first; at != none; at = slots_[at].next) {
            Job& job = slots_[at].job;
            if (job.packet != nullptr) visit(job);
            if (job.packet != nullptr) remaining |= uint64_t{1} << job.destination_bit;
        }
        flows_[flow].destinations = remaining;
    }

    /// One bit for each lane that has jobs.
    [[nodiscard]] uint64_t active_lanes() const { return active_lanes_; }
    [[nodiscard]] uint32_t size() const { return size_; }
    /// Whether nearly every job is another sender's, so that there is nobody to single out for shedding.
    [[nodiscard]] bool is_even() const { return longest_ <= 8 && flow_count_ >= size_ - size_ / 4; }

private:
    using Ref = uint16_t;
    static constexpr Ref none = UINT16_MAX;

    struct alignas(64) Slot {
        [[no_unique_address]] Job job;  ///< `next` goes in its padding
        Ref next = none;
    };
    static_assert(sizeof(Slot) == 64);
    /// One sender's jobs in one lane. It exists while it has any.
    struct Flow {
        uint64_t due = 0;  ///< the virtual time at which it is next served
        uint64_t destinations = 0;
        table::Tag sender;
        Lane lane = 0;
        Ref length = 0;
        Ref first = none, last = none;
        Ref next_in_bucket = none;  ///< also the free list
        Ref next_fresh = none;
        Ref previous_peer = none, next_peer = none;  ///< the flows of the same length
    };
    /// Start-time fair queueing by bytes sent. Flows that have sent nothing yet, as most have, skip the heap.
    struct Round {
        uint64_t virtual_time = 0;
        uint32_t flow_count = 0;
        Ref serving = none;
        Ref first_fresh = none, last_fresh = none;
        bool served_fresh = false;
        std::vector<Ref> heap;
    };

    Ref* find(Lane lane, table::Tag sender);
    Ref open_flow(Lane lane, table::Tag sender);
    void close_flow(Ref flow);
    void set_length(Ref flow, unsigned length);
    rte_mbuf* evict_from(Ref flow);
    void unlink_job(Ref flow, Ref* link, Ref before);
    Ref choose(Round& round);
    void prefetch_from(Ref fresh) const;
    [[nodiscard]] auto due_later() const {
        return [this](Ref a, Ref b) { return flows_[a].due > flows_[b].due; };
    }

    std::vector<Slot> slots_;
    std::vector<Flow> flows_;
    std::vector<Ref> buckets_;
    std::vector<Ref> by_length_;
    std::array<Round, max_lanes> rounds_;
    uint64_t active_lanes_ = 0;
    uint32_t size_ = 0;
    uint32_t flow_count_ = 0;
    Ref free_slot_ = 0;
    Ref free_flow_ = 0;
    Ref longest_ = 0;
};

}  // namespace iops

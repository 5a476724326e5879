#include "dataplane/enqueue.hpp"

namespace iops {
namespace {

/// The classes below `priority`, highest first. For one sender and destination, that is also oldest first.
std::span<const Priority> classes_below(Priority priority) {
    return std::span(by_urgency).last(index(priority));
}

void push(Context& context, Priority priority, Lane lane, table::Tag sender, const Job& job) {
    ClassQueue& queue = context.queue(priority);
    const uint32_t size_before = queue.size();
    context.counters.classes[index(priority)].packets += 1;
    if (rte_mbuf* shed = queue.push(lane, sender, job, context.tuning(priority).queue_limit)) {
        context.drop(shed, Drop::queue_full, priority);
    } else if (queue.size() == size_before) {
        context.moved_up[index(priority)]--;  // the job that made room was an empty one
    }
}

/// Moves the sender's waiting packets for the same destination up into this class, ahead of the new one.
void promote_backlog(Context& context, Priority priority, Lane lane, table::Tag sender, const Job& newest) {
    for (const Priority lower : classes_below(priority)) {
        context.queue(lower).for_each_of(lane, sender, newest.destination_bit, [&](Job& job) {
            if (destination_ip(ip_of(job.packet)) != destination_ip(ip_of(newest.packet))) return;
            const Job moved = job;
            job.packet = nullptr;
            job.started = false;
            context.moved_up[index(lower)]++;
            if (!moved.started && context.is_too_old(moved.arrived, lower)) {
                return context.drop(moved.packet, Drop::too_old, lower);
            }
            push(context, priority, lane, sender, moved);
        });
    }
}

}  // namespace

void inherit_frames(Context& context, Priority priority, PortId port, const rte_mbuf* packet) {
    // On the direct path the outboxes hold only this burst, so there is nothing to find unless a class rose during it.
    if (context.direct && context.raises % 2 == 0 && context.raises == context.reader().raises()) return;
    Outbox& heir = context.outbox(port, priority);
    const Nanos flow = Outbox::copy_of(ip_of(packet));
    for (const Priority lower : classes_below(priority)) {
        Outbox& outbox = context.outbox(port, lower);
        outbox.keep_if([&](unsigned i) {
            const Nanos its_flow = outbox.is_copy(i) ? outbox.arrivals[i] : Outbox::copy_of(ip_of(outbox.frames[i]));
            if (its_flow != flow || heir.size >= Outbox::capacity - max_burst) return true;
            heir.add(outbox.frames[i], outbox.arrivals[i]);
            return false;
        });
    }
}

void enqueue(Context& context, Priority priority, Lane lane, table::Tag sender, const Job& job) {
    if (priority != Priority::normal) {
        inherit_frames(context, priority, context.site->port_of(lane), job.packet);
        promote_backlog(context, priority, lane, sender, job);
    }
    push(context, priority, lane, sender, job);
}

void enqueue_own(Context& context, rte_mbuf* frame) {
    context.counters.originated += 1;
    const table::UserValue receiver =
        destination_ip(ip_of(frame)).visit([&](auto address) { return context.reader().user(address); });
    push(context, receiver ? receiver.priority() : Priority::normal, sgi_lane, own_sender,
         {.packet = frame, .arrived = context.now, .kind = Job::Kind::ready});
}

}  // namespace iops

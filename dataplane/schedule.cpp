#include "dataplane/schedule.hpp"

#include "dataplane/replicate.hpp"
#include "dataplane/transmit.hpp"

namespace iops {
namespace {

bool has_jobs(const ClassQueue& queue, Lane lane) {
    return (queue.active_lanes() >> lane & 1U) != 0;
}

void serve_lane(Context& context, Priority priority, Lane lane, Grant& grant) {
    ClassQueue& queue = context.queue(priority);
    while (grant.has_room() && has_jobs(queue, lane)) {
        Job& job = queue.front(lane);
        if (job.packet == nullptr) {
            context.moved_up[index(priority)]--;
            grant.frames--;
        } else if (!job.started && context.is_too_old(job.arrived, priority)) {
            context.drop(job.packet, Drop::too_old, priority);
            grant.frames--;
        } else if (replicate(context, job, priority, grant)) {
            context.counters.classes[index(priority)].waited += static_cast<uint64_t>(context.now - job.arrived);
        } else {
            return;
        }
        queue.pop(lane);
    }
}

/// Fills the port's empty outbox from the class's lanes, and returns how much of `frames` that used.
int fill_outbox(Context& context, PortId port, Priority priority, int frames) {
    const Site& site = *context.site;
    uint64_t lanes = context.queue(priority).active_lanes() & site.lanes_of(port);
    if (lanes == 0) return 0;
    Shaper& port_shaper = (*site.shapers)[index(port)];
    const uint64_t port_rate = site.tuning.rate[index(port)];
    const int64_t allowance = port_shaper.allowance(port_rate, priority, context.now);
    Grant left{frames, allowance};
    unsigned& next_lane = context.next_lane[index(port)][index(priority)];
    while (lanes != 0 && left.has_room()) {
        const auto skipped = static_cast<unsigned>(std::countr_zero(std::rotr(lanes, static_cast<int>(next_lane))));
        const auto lane = static_cast<Lane>((next_lane + skipped) % max_lanes);
        lanes &= ~(uint64_t{1} << lane);
        next_lane = (lane + 1U) % max_lanes;

        Shaper& lane_shaper = (*site.shapers)[lane];
        const int64_t granted =
            std::min(left.bytes, lane_shaper.allowance(site.lane_rates[lane], priority, context.now));
        Grant grant{left.frames, granted};
        serve_lane(context, priority, lane, grant);
        lane_shaper.charge(site.lane_rates[lane], granted - grant.bytes, context.now);
        left = {grant.frames, left.bytes - (granted - grant.bytes)};
    }
    port_shaper.charge(port_rate, allowance - left.bytes, context.now);
    if (left.frames != frames) context.timer.finished(Stage::replicate);
    return frames - left.frames;
}

/// How one port stands during one call of `schedule`.
struct Outlet {
    PortId port;
    int budget;
    bool open;  ///< false once its ring has refused a frame: no lower class may then try
};

void serve_class(Context& context, Outlet& outlet, Priority priority) {
    Outbox& outbox = context.outbox(outlet.port, priority);
    const auto burst = static_cast<int>(context.site->tuning.burst);
    while (outlet.open) {
        if (outbox.size != 0) outlet.open = transmit(context, outlet.port, outbox, priority);
        if (!outlet.open || outlet.budget <= 0) return;
        const int used = fill_outbox(context, outlet.port, priority, std::min(outlet.budget, burst));
        if (used == 0) return;
        outlet.budget -= used;
    }
}

uint64_t frames_sent(const Context& context) {
    return context.counters.ports[0].sent.get() + context.counters.ports[1].sent.get();
}

}  // namespace

bool schedule(Context& context, unsigned budget) {
    const uint64_t sent_before = frames_sent(context);
    std::array<Outlet, port_count> outlets{};
    for (const PortId port : port_ids) {
        const Wire* wire = context.site->port(port).wire.get();
        const bool up = wire != nullptr && wire->is_up();
        outlets[index(port)] = {port, static_cast<int>(budget), up};
        if (!up && (port == PortId::sgi || port == context.site->bearer_port)) abandon_port(context, port);
    }
    for (const Priority priority : by_urgency) {
        for (Outlet& outlet : outlets) {
            Outbox& host_outbox = context.host_outboxes[index(outlet.port)];
            if (priority == Priority::normal && outlet.open && host_outbox.size != 0) {
                outlet.open = transmit(context, outlet.port, host_outbox, priority);
            }
            serve_class(context, outlet, priority);
        }
        // A class that used a whole budget may have more to do, and the processor is its first.
        if (outlets[0].budget <= 0 || outlets[1].budget <= 0) return true;
    }
    return frames_sent(context) != sent_before;
}

void abandon_port(Context& context, PortId port) {
    for (const Priority priority : by_urgency) {
        abandon(context, port, context.outbox(port, priority), priority);
        ClassQueue& queue = context.queue(priority);
        while (const uint64_t lanes = queue.active_lanes() & context.site->lanes_of(port)) {
            const auto lane = static_cast<Lane>(std::countr_zero(lanes));
            if (rte_mbuf* packet = queue.front(lane).packet) {
                context.drop(packet, Drop::link_down, priority);
            } else {
                context.moved_up[index(priority)]--;
            }
            queue.pop(lane);
        }
    }
    abandon(context, port, context.host_outboxes[index(port)], Priority::normal);
}

}  // namespace iops

#include "dataplane/pipeline.hpp"

#include "dataplane/capture.hpp"
#include "dataplane/host.hpp"
#include "dataplane/map.hpp"
#include "dataplane/schedule.hpp"

namespace iops {
namespace {

/// While packets wait, a turn reads up to this many full bursts: reading is what finds an emergency packet, and it
/// lets us choose what to shed before the NIC sheds blindly.
constexpr unsigned bursts_under_load = 4;

// Counters for each user and group cost a cache miss a packet. They are exact while a worker gets no more than this
// in each window, and past that are estimated from one burst in so many.
constexpr Nanos counting_window = 100 * millisecond;
constexpr size_t exactly_counted = 50'000;
constexpr unsigned sampling_period = 127;

}  // namespace

Pipeline::State Pipeline::turn(Nanos now) {
    context_.now = now;
    context_.counters.turns += 1;
    context_.timer.start_turn();
    if (now >= next_timer()) [[unlikely]] {
        context_.reader().enter();
        tend_mappings(context_);
        has_backlog_ = update_backlog();
    }

    unsigned arrived = 0;
    for (unsigned queue = context_.worker; queue < receive_queues_[index(PortId::sgi)]; queue += context_.workers) {
        arrived += receive_sgi(queue);
    }
    for (unsigned queue = context_.worker; queue < receive_queues_[index(PortId::mb2u)]; queue += context_.workers) {
        arrived += receive_mb2u(queue);
    }
    for (const PortId port : port_ids) {
        HostRings* host = context_.site->port(port).host.get();
        if (host == nullptr) continue;
        if (context_.worker == 0) arrived += take_from_host(context_, port);
        if (rte_ring_empty(host->to_kernel()) == 0) host->ring();
    }
    if (arrived == 0 && !has_backlog_) {
        context_.reader().leave();
        return State::idle;
    }

    context_.reader().enter();
    // Sending more than was read lets a backlog of private packets drain even while the receive ring stays full.
    const bool sent = schedule(context_, context_.site->tuning.burst / 2 + arrived);
    has_backlog_ = update_backlog();
    if (sent || arrived != 0) return State::busy;
    context_.reader().leave();
    return has_backlog_ ? State::waiting : State::idle;
}

unsigned Pipeline::receive_sgi(unsigned queue) {
    unsigned total = 0;
    for (unsigned round = 0; round < bursts_under_load; round++) {
        if (context_.site->sgi().replay && is_nearly_full()) break;
        const std::span<rte_mbuf*> packets = receive(PortId::sgi, queue);
        if (packets.empty()) break;
        // Entering after the packets are in hand is what puts every acknowledged change in force for them.
        context_.reader().enter();
        context_.direct = context_.site->tuning.rate[index(PortId::sgi)] == 0 && sgi_is_clear();
        context_.raises = context_.reader().raises();
        context_.weight = sample_weight(packets.size());

        for (size_t at = 0; at < packets.size(); at += batch_size) {
            const std::span batch = packets.subspan(at, std::min(batch_size, packets.size() - at));
            context_.kernels.parse(context_, context_.site->sgi().checks_mac ? keep_own_frames(context_, batch) : batch,
                                   parsed_);
            context_.timer.finished(Stage::parse);
            context_.kernels.classify(context_, parsed_);
            context_.timer.finished(Stage::classify);
        }

        total += static_cast<unsigned>(packets.size());
        if (packets.size() < context_.site->tuning.burst || context_.active_lanes() == 0) break;
    }
    return total;
}

unsigned Pipeline::receive_mb2u(unsigned queue) {
    const std::span<rte_mbuf* const> frames = receive(PortId::mb2u, queue);
    for (rte_mbuf* frame : frames) pass_to_host(context_, PortId::mb2u, frame);
    return static_cast<unsigned>(frames.size());
}

std::span<rte_mbuf*> Pipeline::receive(PortId port, unsigned queue) {
    const PortState& state = context_.site->port(port);
    const std::span frames(received_.data(),
                           state.wire->receive(queue, {received_.data(), context_.site->tuning.burst}));
    if (frames.empty()) return {};
    context_.timer.finished(Stage::receive);
    context_.counters.ports[index(port)].received += frames.size();
    if (state.vlan != 0) strip_vlan(frames, state.vlan);
    if (Capture* capture = context_.site->capture.get()) [[unlikely]] {
        capture->record(context_.worker, context_.now, frames, port, Capture::Event::received);
    }
    return frames;
}

unsigned Pipeline::sample_weight(size_t packets) {
    if (context_.now >= window_end_) {
        last_window_packets_ = context_.now < window_end_ + counting_window ? window_packets_ : 0;
        window_packets_ = 0;
        window_end_ = context_.now + counting_window;
    }
    window_packets_ += packets;
    if (std::max(window_packets_, last_window_packets_) <= exactly_counted) return 1;
    return ++unsampled_bursts_ % sampling_period == 0 ? sampling_period : 0;
}

bool Pipeline::sgi_is_clear() const {
    const auto& outboxes = context_.outboxes[index(PortId::sgi)];
    return (context_.active_lanes() >> sgi_lane & 1U) == 0 &&
           outboxes[0].size + outboxes[1].size + outboxes[2].size == 0;
}

bool Pipeline::is_nearly_full() const {
    const Tuning& tuning = context_.site->tuning;
    return std::any_of(by_urgency.begin(), by_urgency.end(), [&](Priority priority) {
        const uint32_t size = context_.queues[index(priority)].size();
        return size != 0 && size + 2 * tuning.burst > tuning.classes[index(priority)].queue_limit;
    });
}

/// Publishes how much waits in each class, and says whether anything does.
bool Pipeline::update_backlog() {
    bool any = false;
    for (const Priority priority : by_urgency) {
        unsigned waiting = context_.queue(priority).size() - context_.moved_up[index(priority)];
        any = any || context_.queue(priority).size() != 0;
        for (const PortId port : port_ids) {
            const Outbox& outbox = context_.outbox(port, priority);
            waiting += outbox.packets + (priority == Priority::normal ? context_.host_outboxes[index(port)].size : 0);
            any = any || outbox.size != 0 || waiting != 0;
        }
        context_.counters.classes[index(priority)].queued.set(waiting);
    }
    return any;
}

void Pipeline::configure(const Site& site) {
    if (const Site* old = context_.site) {
        context_.reader().leave();
        // A port's buffers go with it, and every waiting packet is in one of the SGi port's.
        for (const PortId port : port_ids) {
            if (old->sgi().wire != site.sgi().wire || old->port(port).wire != site.port(port).wire) {
                abandon_port(context_, port);
            }
        }
        has_backlog_ = update_backlog();
    }
    context_.site = &site;
    context_.table = site.tables[context_.worker].get();
    for (const PortId port : port_ids) {
        receive_queues_[index(port)] = site.port(port).wire ? site.port(port).wire->receive_queues() : 0;
    }
}

void Pipeline::stop() {
    if (context_.site == nullptr) return;
    context_.reader().leave();
    for (const PortId port : port_ids) abandon_port(context_, port);
    has_backlog_ = update_backlog();
    context_.site = nullptr;
}

void Context::drop(rte_mbuf* packet, Drop why, PortId port) {
    counters.drops[index(why)] += 1;
    if (Capture* capture = site->capture.get()) [[unlikely]] {
        capture->record(worker, now, {&packet, 1}, port, Capture::Event::dropped, why);
    }
    rte_pktmbuf_free(packet);
}

}  // namespace iops

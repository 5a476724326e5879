#include "tests/support/rig.hpp"

#include <rte_eal.h>
#include <sched.h>

#include "common/config/runtime.hpp"
#include "common/error.hpp"
#include "control/api/methods.hpp"
#include "control/registry/publisher.hpp"

namespace iops::test {

rte_mempool* shared_pool() {
    static rte_mempool* const pool = [] {
        std::array<std::string, 9> words{"test",
                                         "--no-huge",
                                         "--no-shconf",
                                         "--no-telemetry",
                                         "-m",
                                         "512",
                                         "--log-level=error",
                                         "--iova-mode=va",
                                         fmt::format("--lcores=0@{}", sched_getcpu())};
        std::vector<char*> arguments(words.size() + 1);
        std::transform(words.begin(), words.end(), arguments.begin(), [](std::string& word) { return word.data(); });
        if (rte_eal_init(words.size(), arguments.data()) < 0) throw Error("DPDK did not start");
        return rte_pktmbuf_pool_create("test", 16383, 512, 0, RTE_MBUF_DEFAULT_BUF_SIZE + 64, SOCKET_ID_ANY);
    }();
    return pool;
}

FakePort::~FakePort() {
    for (const auto& queue : waiting) std::for_each(queue.begin(), queue.end(), rte_pktmbuf_free);
}

void FakePort::offer(const Bytes& frame, unsigned queue, size_t segment_bytes) {
    rte_mbuf* head = nullptr;
    for (size_t at = 0; at < frame.size() || head == nullptr; at += segment_bytes) {
        rte_mbuf* segment = rte_pktmbuf_alloc(shared_pool());
        if (segment == nullptr) throw Error("the test's pool is empty");
        const size_t bytes = std::min(segment_bytes, frame.size() - at);
        std::copy_n(frame.data() + at, bytes, rte_pktmbuf_append(segment, static_cast<uint16_t>(bytes)));
        if (head == nullptr) {
            head = segment;
        } else {
            rte_pktmbuf_chain(head, segment);
        }
    }
    waiting.at(queue).push_back(head);
}

unsigned FakePort::receive(unsigned queue, std::span<rte_mbuf*> frames) {
    unsigned count = 0;
    for (; count < frames.size() && !waiting.at(queue).empty(); waiting.at(queue).pop_front()) {
        frames[count++] = waiting.at(queue).front();
    }
    return count;
}

unsigned FakePort::transmit(unsigned /*queue*/, std::span<rte_mbuf*> frames) {
    frames = frames.first(std::min(frames.size(), room));
    room -= frames.size();
    for (rte_mbuf* frame : frames) {
        // Fast buffer freeing depends on this.
        if (frame->nb_segs != 1 || rte_mbuf_refcnt_read(frame) != 1 || !RTE_MBUF_DIRECT(frame))
            throw Error("a shared buffer was sent");
        sent.emplace_back(frame_of(frame), frame_of(frame) + frame->data_len);
        rte_pktmbuf_free(frame);
    }
    return static_cast<unsigned>(frames.size());
}

Rig::Rig(const Options& options)
    : config_(parse_config(
          fmt::format("dataplane.max_users = {}\n{}[sgi]\nue_pools = ['10.32.0.0/11', 'fd00:45::/40']\n{}",
                      options.max_users, options.second_port ? "mb2u.interface = 'second'\n" : "", options.toml),
          "rig.toml")),
      segment_(table::Segment::create(scratch_ / "table", {config_.max_users, config_.max_groups, config_.group_memory},
                                      config_.pools.ipv6_owner)),
      writer_(segment_, {}) {
    Snapshot snapshot;
    snapshot.tuning = config_.tuning;
    snapshot.pools = config_.pools;
    sgi->queues = options.workers;
    for (const PortId id : port_ids) {
        PortState& port = snapshot.ports[index(id)];
        if (config_.port(id) != nullptr) port.io = id == PortId::sgi ? sgi : mb2u;
        port.mac = our_mac;
        port.address = {own_address[0], own_address[1]};
        port.gateway = {gateway_mac, gateway_mac};
    }
    snapshot.bearer_port = options.second_port ? PortId::mb2u : PortId::sgi;
    for (unsigned worker = 0; worker < options.workers; worker++) {
        snapshot.tables.push_back(std::make_shared<TableView>(segment_));
        pipelines_.push_back(
            std::make_unique<Pipeline>(*options.simd, worker, options.workers, snapshot.tuning.queue_capacity));
    }
    snapshot_ = std::make_unique<const Snapshot>(snapshot);
    change_snapshot([](Snapshot&) {});
}

Rig::~Rig() {
    stop();
}

void Rig::stop() {
    for (const auto& each : pipelines_) each->stop();
}

void Rig::call(std::string_view method, const Json& params, bool publish_now) {
    find_method(method)->run(registry_, params);
    if (publish_now) publish();
}

void Rig::change(const std::function<void(Registry&)>& command) {
    registry_.set_time(now);
    command(registry_);
    publish();
}

void Rig::publish() {
    for (const auto& view : snapshot_->tables) view->reader.leave();
    const table::Changes changes = stale_entries(registry_);
    writer_.apply(changes);
    registry_.settle();
    if (!changes.runtime_config) return;
    const RuntimeConfig runtime_config = RuntimeConfig::decode(*changes.runtime_config);
    change_snapshot([&](Snapshot& snapshot) {
        snapshot.tuning = with_overrides(config_.tuning, runtime_config.overrides);
        snapshot.bearers.clear();
        for (const RuntimeConfig::Bearer& bearer : runtime_config.bearers) {
            const auto lane = static_cast<Lane>(bearer.rate != 0 ? port_count + snapshot.bearers.size()
                                                                 : index(snapshot.bearer_port));
            if (bearer.rate != 0) snapshot.lane_rates.at(lane) = bearer.rate;
            snapshot.bearers.push_back(
                {table::BearerId{bearer.id}, bearer.to,
                 bearer.plain_source.value_or(own_address.at(index(bearer.to.address.family()))), gateway_mac, lane,
                 bearer.subchannel,
                 bearer.plain_source ? BearerRoute::Form::readdressed : BearerRoute::Form::tunnelled});
        }
    });
}

void Rig::add_user(const std::string& id, const Ip& address, const std::vector<std::string>& groups, bool publish_now) {
    call("user.add", {{"id", id}, {"addresses", address.text()}, {"groups", groups}}, publish_now);
}

void Rig::add_group(const Ip& address, const Ip& first_member, unsigned size) {
    call("group.add", {{"id", address.text()}, {"addresses", address.text()}}, false);
    for (unsigned i = 0; i < size; i++)
        add_user(nth(first_member, i).text(), nth(first_member, i), {address.text()}, false);
    publish();
}

void Rig::change_snapshot(const std::function<void(Snapshot&)>& change) {
    auto next = std::make_unique<Snapshot>(*snapshot_);
    change(*next);
    next->index_bearers();
    for (const auto& each : pipelines_) each->configure(*next);
    snapshot_ = std::move(next);
}

bool Rig::turn() {
    bool busy = false;
    for (const auto& each : pipelines_) busy = each->turn(now) == Pipeline::State::busy || busy;
    return busy;
}

void Rig::settle() {
    while (turn()) {
    }
}

void Rig::run_for(Nanos time, Nanos step) {
    for (const Nanos end = now + time; now < end; now += step) settle();
}

std::vector<Bytes> Rig::forward(const Bytes& frame) {
    sgi->offer(frame);
    settle();
    return std::exchange(sgi->sent, {});
}

Drops Rig::drops() const {
    Drops found;
    for (const auto& each : pipelines_) {
        for (size_t i = 0; i < drop_info.size(); i++) {
            if (const uint64_t count = each->counters().drops[i].get()) found[std::string(drop_info[i].name)] += count;
        }
    }
    return found;
}

int64_t Rig::unaccounted() const {
    uint64_t balance = 0;
    for (const auto& each : pipelines_) {
        const Counters& counters = each->counters();
        balance += counters.originated.get() - counters.forwarded.get() - counters.to_host.get();
        for (const PortCounters& port : counters.ports) balance += port.received.get();
        for (const ClassCounters& of_class : counters.classes) balance -= of_class.queued.get();
        for (const Counter& drop : counters.drops) balance -= drop.get();
    }
    return static_cast<int64_t>(balance);
}

}  // namespace iops::test

#include "dataplane/daemon/explain.hpp"

#include "common/error.hpp"

namespace iops {
namespace {

constexpr size_t most_listed = 20;
constexpr unsigned probe_payload_bytes = 64;

/// Offers one packet, and notes what is sent.
class DryPort final : public PortIo {
public:
    DryPort(std::shared_ptr<PortIo> real, PortId port, Json& sent) : real_(std::move(real)), port_(port), sent_(sent) {}

    rte_mbuf* offered = nullptr;

    [[nodiscard]] unsigned receive_queues() const override { return 1; }
    unsigned receive(unsigned /*queue*/, std::span<rte_mbuf*> frames) override {
        frames[0] = std::exchange(offered, nullptr);
        return frames[0] != nullptr ? 1 : 0;
    }
    unsigned transmit(unsigned /*queue*/, std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* frame : frames) {
            if (sent_.size() < most_listed) sent_.push_back(describe(frame));
            rte_pktmbuf_free(frame);
        }
        return static_cast<unsigned>(frames.size());
    }
    [[nodiscard]] bool is_up() const override { return real_->is_up(); }
    [[nodiscard]] rte_mempool* pool() const override { return real_->pool(); }

private:
    Json describe(const rte_mbuf* frame) const {
        const uint8_t* ip = ip_of(frame);
        const Transport transport = find_transport(ip, ip_bytes(frame));
        const bool tunnelled = ip_bytes(frame) > transport.at + udp_bytes + probe_payload_bytes;
        const Ip to = destination_ip(ip);
        return {{"port", name(port_)},
                {"next_hop", load<Mac>(frame_of(frame)).text()},
                {"from", source_ip(ip).text()},
                {"to",
                 tunnelled ? Endpoint{to, static_cast<uint16_t>(load_be16(ip + transport.at + 2))}.text() : to.text()},
                {"tunnelled", tunnelled},
                {"dscp", traffic_class_of(ip) >> 2U}};
    }

    std::shared_ptr<PortIo> real_;
    PortId port_;
    Json& sent_;
};

template <class Address>
void write_probe(rte_mbuf* packet, const Mac& own, Address source, Address destination, uint8_t ttl) {
    using Header = IpHeader<Address>;
    constexpr unsigned length = udp_bytes + probe_payload_bytes;
    uint8_t* frame = start_frame(packet, ethernet_bytes + Header::bytes + length);
    std::memset(frame, 0, packet->data_len);
    write_ethernet<Address>(frame, {own, {}});
    uint8_t* ip = frame + ethernet_bytes;
    Header::write(ip, source, destination, IPPROTO_UDP, length);
    ip[Header::ttl_at] = ttl;
    Header::seal(ip);
    store_be16(ip + Header::bytes + 4, length);
}

/// The workers' own snapshot, less whatever would send, wait or count for real.
Snapshot dry_snapshot(const Forwarder& forwarder, Json& sent) {
    Snapshot snapshot = forwarder.snapshot();
    snapshot.tuning.rate = {};
    snapshot.tuning.icmp_rate = 0;
    snapshot.tuning.map_repeat = 0;
    for (ClassTuning& each : snapshot.tuning.classes) each.queue_limit = max_lanes;
    snapshot.lane_rates = {};
    snapshot.capture = nullptr;
    snapshot.tables = {std::make_shared<TableView>(forwarder.segment())};
    for (const PortId id : port_ids) {
        PortState& port = snapshot.ports[index(id)];
        if (port.io) port.io = std::make_shared<DryPort>(port.io, id, sent);
        port.host = nullptr;
        port.vlan = 0;
    }
    return snapshot;
}

}  // namespace

Json explain(const Forwarder& forwarder, const Ip& source, const Ip& destination, uint8_t ttl) {
    if (source.family() != destination.family()) throw Error("the two addresses must both be IPv4, or both IPv6");
    Json verdict = {{"verdict", "to_host"}, {"class", nullptr},   {"drops", Json::array()},
                    {"unicast_copies", 0},  {"bearer_copies", 0}, {"frames", Json::array()}};
    const Link& sgi = *forwarder.links().front();
    if (any_contains(sgi.own_in_pools(), destination)) {
        verdict["note"] = destination.text() + " is this host's own address";
        return verdict;
    }
    const Snapshot snapshot = dry_snapshot(forwarder, verdict["frames"]);
    rte_mbuf* packet = snapshot.sgi().io ? rte_pktmbuf_alloc(snapshot.sgi().io->pool()) : nullptr;
    if (packet == nullptr) throw Error(Fault::unavailable, "the sgi port is closed");
    source.visit(
        [&](auto from) { write_probe(packet, snapshot.sgi().mac, from, destination.as<decltype(from)>(), ttl); });
    dynamic_cast<DryPort&>(*snapshot.sgi().io).offered = packet;

    const auto pipeline = std::make_unique<Pipeline>(forwarder.simd(), 0, 1, max_lanes);
    pipeline->configure(snapshot);
    while (pipeline->turn(second) == Pipeline::State::busy) {
    }
    pipeline->stop();

    const Counters& counters = pipeline->counters();
    verdict["verdict"] = counters.forwarded.get() == 0               ? "dropped"
                         : forwarder.is_blocked(source, destination) ? "blocked"
                                                                     : "forwarded";
    verdict["unicast_copies"] = counters.unicast_copies.get();
    verdict["bearer_copies"] = counters.bearer_copies.get();
    const bool is_unknown = counters.drops[index(Drop::unknown_destination)].get() != 0;
    if (is_unknown && !sgi.next_hops().core_end()) {
        verdict["note"] = "if " + destination.text() +
                          " is the core's own address, the core's host answers, and the packet never comes here";
    }
    for (const Priority priority : by_urgency) {
        if (counters.classes[index(priority)].packets.get() != 0) verdict["class"] = name(priority);
    }
    const bool has_kernel = !sgi.config().kernel_name().empty();
    for (size_t i = 0; i < drop_info.size(); i++) {
        if (counters.drops[i].get() == 0) continue;
        if (i == index(Drop::not_session) && has_kernel) {
            verdict["verdict"] = "to_host";
        } else {
            verdict["drops"].push_back({{"name", drop_info[i].name}, {"meaning", drop_info[i].meaning}});
        }
    }
    return verdict;
}

}  // namespace iops

#include "dataplane/daemon/report.hpp"

#include <numeric>

namespace iops {
namespace {

template <class Pick>
uint64_t total(const Forwarder& forwarder, Pick pick) {
    uint64_t sum = 0;
    for (const auto& worker : forwarder.workers()) sum += std::invoke(pick, worker->counters()).get();
    return sum;
}

struct Traffic {
    uint64_t in = 0;
    uint64_t out = 0;

    void add(const Snapshot& snapshot, EntryCounters TableView::*which, table::Tag tag) {
        for (const auto& view : snapshot.tables) {
            if (const EntryCounters::Entry* entry = ((*view).*which).find(tag)) {
                in += entry->in.get();
                out += entry->out.get();
            }
        }
    }
};

void for_each_used_group(const Forwarder& forwarder, const std::function<void(const Ip&, const Traffic&)>& visit) {
    table::Reader& reader = forwarder.reader();
    const auto look = [&](Ip address, uint32_t value) {
        Traffic traffic;
        traffic.add(forwarder.snapshot(), &TableView::groups, reader.record(value)->tag);
        if (traffic.in != 0 || traffic.out != 0) visit(address, traffic);
    };
    reader.enter();
    reader.groups<Ip4>().for_each(look);
    reader.groups<Ip6>().for_each(look);
    reader.leave();
}

Json report_port(const Forwarder& forwarder, const Link& link) {
    const size_t at = index(link.id());
    const auto sum = [&](Counter PortCounters::*field) {
        return total(forwarder, [&](const Counters& counters) -> const Counter& { return counters.ports[at].*field; });
    };
    const rte_mempool* pool = link.port() != nullptr ? link.port()->pool() : nullptr;
    const PortLosses losses = link.losses();
    return {{"up", link.is_up()},
            {"link_changes", link.changes()},
            {"received", std::accumulate(losses.shed.begin(), losses.shed.end(), sum(&PortCounters::received))},
            {"sent", sum(&PortCounters::sent)},
            {"ring_full", sum(&PortCounters::refusals)},
            {"nic_drops", losses.missed},
            {"kernel_drops", losses.unsent + (link.tap() != nullptr ? link.tap()->dropped() : 0)},
            {"buffers", pool != nullptr ? pool->size : 0},
            {"buffers_in_use", pool != nullptr ? rte_mempool_in_use_count(pool) : 0}};
}

}  // namespace

Json report_status(const Forwarder& forwarder) {
    Json ports = Json::object();
    for (const auto& link : forwarder.links()) {
        const PortState& state = forwarder.snapshot().port(link->id());
        Json hops = Json::array();
        for (const auto& [address, hop] : link->next_hops().hops()) {
            hops.push_back({{"address", address.text()},
                            {"mac", hop.mac ? Json(hop.mac->text()) : Json()},
                            {"answering", hop.answering}});
        }
        const Port* port = link->port();
        ports[std::string(name(link->id()))] = {
            {"name", link->config().interface.empty() ? link->config().device.substr(0, link->config().device.find(','))
                                                      : link->config().interface},
            {"driver", port != nullptr ? port->driver() : ""},
            {"queues", port != nullptr ? port->receive_queues() : 0},
            {"up", link->is_up()},
            {"link_changes", link->changes()},
            {"mac", state.mac.text()},
            {"mtu", state.mtu},
            {"checksum_offload", state.udp_offload},
            {"xdp_mode", link->xdp() != nullptr ? Json(link->xdp()->mode()) : Json()},
            {"counts_nic_drops", link->device() == nullptr || link->device()->counts_missed()},
            {"next_hops", std::move(hops)}};
    }
    Json cores = Json::array();
    for (const auto& worker : forwarder.workers()) cores.push_back(worker->core());
    const Findings findings = forwarder.findings();
    const Port* sgi = forwarder.links().front()->port();
    const Protection protection = sgi != nullptr ? sgi->protection() : Protection{.why = "the port is closed"};
    return {{"pid", getpid()},
            {"config_digest", forwarder.config().digest},
            {"standing_by", forwarder.snapshot().standing_by},
            {"pools", text_of(forwarder.config().pools.all())},
            {"rate", forwarder.snapshot().tuning.rate[index(PortId::sgi)]},
            {"attach", forwarder.config().attach},
            {"cores", std::move(cores)},
            {"simd", forwarder.simd().name},
            {"hugepages", rte_eal_has_hugepages() != 0},
            {"ports", std::move(ports)},
            {"protection",
             {{"kind", name(protection.kind)},
              {"rules", protection.rules},
              {"refused", protection.refused},
              {"why", protection.why}}},
            {"unreachable_bearers", forwarder.bearer_obstacles()},
            {"findings", findings.to_json()},
            {"problems", findings.problems()},
            {"warnings", findings.warnings()}};
}

Json report_stats(const Forwarder& forwarder) {
    Json stats = {{"originated", total(forwarder, &Counters::originated)},
                  {"forwarded", total(forwarder, &Counters::forwarded)},
                  {"to_host", total(forwarder, &Counters::to_host)},
                  {"unicast_copies", total(forwarder, &Counters::unicast_copies)},
                  {"bearer_copies", total(forwarder, &Counters::bearer_copies)},
                  {"maps", total(forwarder, &Counters::maps)},
                  {"unmaps", total(forwarder, &Counters::unmaps)},
                  {"icmp_errors", total(forwarder, &Counters::icmp_errors)}};
    for (size_t i = 0; i < drop_info.size(); i++) {
        stats["drops"][std::string(drop_info[i].name)] =
            total(forwarder, [&](const Counters& c) -> const Counter& { return c.drops[i]; });
    }
    // Like any copy that is lost on its own, each of these also counts as originated.
    const uint64_t refused = forwarder.links().back()->outlet().refused();
    stats["drops"][std::string(drop_info[index(Drop::interface_refused)].name)] = refused;
    stats["originated"] = stats["originated"].get<uint64_t>() + refused;
    for (size_t i = 0; i < stage_names.size(); i++) {
        stats["cycles"][std::string(stage_names[i])] =
            total(forwarder, [&](const Counters& c) -> const Counter& { return c.cycles[i]; });
    }
    const auto shed = forwarder.links().front()->losses().shed;
    stats["drops"][std::string(drop_info[index(Drop::ring_reserved)].name)] =
        std::accumulate(shed.begin(), shed.end(), uint64_t{0});
    uint64_t queued = total(forwarder, &Counters::held);
    for (const Priority priority : by_urgency) {
        const auto sum = [&](Counter ClassCounters::*field) {
            return total(forwarder,
                         [&](const Counters& c) -> const Counter& { return c.classes[index(priority)].*field; });
        };
        const uint64_t in_class = sum(&ClassCounters::queued);
        queued += in_class;
        stats["classes"][std::string(key(priority))] = {
            {"packets", sum(&ClassCounters::packets) + shed[index(priority)]},
            {"dropped", sum(&ClassCounters::dropped) + shed[index(priority)]},
            {"queued", in_class},
            {"waited_ns", sum(&ClassCounters::waited)}};
    }
    uint64_t received = 0;
    for (const auto& link : forwarder.links()) {
        const Json& port = stats["ports"][std::string(name(link->id()))] = report_port(forwarder, *link);
        received += port["received"].get<uint64_t>();
    }
    stats["queued"] = queued;
    stats["received"] = received;
    for (const auto& worker : forwarder.workers()) {
        stats["workers"].push_back(
            {{"core", worker->core()}, {"received", worker->counters().ports[index(PortId::sgi)].received.get()}});
    }
    return stats;
}

Json counted_since(Json stats, const Json& start) {
    for (const auto& [key, value] : stats.items()) {
        if (is_among(key, {"queued", "buffers", "buffers_in_use", "core", "up"})) continue;
        const Json& then = stats.is_array() ? start[std::stoul(key)] : start[key];
        value = value.is_structured() ? counted_since(value, then)
                                      : Json(value.get<uint64_t>() - std::min(value, then).get<uint64_t>());
    }
    return stats;
}

Json report_entry(const Forwarder& forwarder, const std::vector<Ip>& addresses) {
    table::Reader& reader = forwarder.reader();
    Traffic traffic;
    std::set<uint32_t> counted;  // addresses in one /64 are one entry
    reader.enter();
    for (const Ip& address : addresses) {
        address.visit([&](auto key) {
            if (const table::UserValue user = reader.user(key); user && counted.insert(user.bits).second)
                traffic.add(forwarder.snapshot(), &TableView::users, user.tag());
            if (const table::Group* group = reader.group(key))
                traffic.add(forwarder.snapshot(), &TableView::groups, group->tag);
        });
    }
    reader.leave();
    return {{"in", traffic.in}, {"out", traffic.out}};
}

Json TalkingGroups::report(const Forwarder& forwarder) {
    Json talking = Json::array();
    std::map<Ip, uint64_t> counts;
    for_each_used_group(forwarder, [&](const Ip& address, const Traffic& traffic) {
        const uint64_t count = counts[address] = traffic.in + traffic.out;
        if (count != counts_before_[address]) talking.push_back(address.text());
    });
    counts_before_ = std::move(counts);
    return talking;
}

Json BusyGroups::report(const Forwarder& forwarder, size_t most) {
    struct Row {
        Ip address;
        Traffic traffic;
        uint64_t recent;
    };
    std::vector<Row> rows;
    std::map<Ip, uint64_t> copies;
    for_each_used_group(forwarder, [&](const Ip& address, const Traffic& traffic) {
        copies[address] = traffic.out;
        rows.push_back({address, traffic, traffic.out - std::min(traffic.out, copies_before_[address])});
    });
    copies_before_ = std::move(copies);

    std::sort(rows.begin(), rows.end(), [](const Row& a, const Row& b) {
        return std::tie(a.recent, a.traffic.out) > std::tie(b.recent, b.traffic.out);
    });
    Json busiest = Json::array();
    for (const Row& row : std::span(rows).first(std::min(most, rows.size()))) {
        busiest.push_back({{"address", row.address.text()}, {"packets", row.traffic.in}, {"copies", row.traffic.out}});
    }
    return busiest;
}

}  // namespace iops

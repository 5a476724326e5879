#include "control/api/metrics.hpp"

#include "common/linux/socket_address.hpp"

namespace iops {
namespace {

/// The text exposition format. No label holds a user's text: they are all names of ours.
class Page {
public:
    /// One sample, with no labels.
    void add(std::string_view name, std::string_view help, const Json& value) {
        describe(name, help);
        text_ += fmt::format("iops_{} {}\n", name, number(value));
    }
    /// A sample for each member of `object`: the member itself, or its `field`.
    void add_each(std::string_view name, std::string_view help, std::string_view label, const Json& object,
                  const char* field = nullptr, double scale = 1) {
        describe(name, help);
        for (const auto& [key, member] : object.items()) {
            const Json& value = field != nullptr ? member.at(field) : member;
            text_ += fmt::format("iops_{}{{{}=\"{}\"}} {}\n", name, label, key,
                                 number(scale == 1 ? value : Json(value.get<double>() * scale)));
        }
    }
    std::string take() { return std::move(text_); }

private:
    static std::string number(const Json& value) {
        return value.is_boolean() ? (value == true ? "1" : "0") : value.dump();
    }
    void describe(std::string_view name, std::string_view help) {
        text_ += fmt::format("# HELP iops_{0} {1}\n# TYPE iops_{0} {2}\n", name, help,
                             name.ends_with("_total") ? "counter" : "gauge");
    }

    std::string text_;
};

void add_dataplane(Page& page, const Json& stats) {
    page.add("packets_originated_total", "Packets that did not come from a port.", stats["originated"]);
    page.add("packets_forwarded_total", "Packets that were sent on or copied.", stats["forwarded"]);
    page.add("packets_to_host_total", "Frames handed to the kernel through host_tap.", stats["to_host"]);
    page.add("unicast_copies_total", "Copies made for members.", stats["unicast_copies"]);
    page.add("bearer_copies_total", "Copies made for bearers.", stats["bearer_copies"]);
    page.add("maps_total", "Map messages made for bearers.", stats.value("maps", Json(0)));
    page.add("unmaps_total", "Unmap messages made for bearers.", stats.value("unmaps", Json(0)));
    page.add("icmp_errors_total", "ICMP errors made.", stats["icmp_errors"]);
    page.add_each("drops_total", "Packets dropped.", "reason", stats["drops"]);
    page.add_each("stage_cycles_total", "Time-stamp counter cycles spent in each stage.", "stage", stats["cycles"]);

    const Json& classes = stats["classes"];
    page.add_each("class_packets_total", "Packets accepted into the class.", "class", classes, "packets");
    page.add_each("class_dropped_total", "Accepted packets that were dropped later.", "class", classes, "dropped");
    page.add_each("class_queued_packets", "Packets waiting now.", "class", classes, "queued");
    page.add_each("class_wait_seconds_total", "Time that packets waited in the queue.", "class", classes, "waited_ns",
                  1e-9);

    const Json& ports = stats["ports"];
    page.add_each("port_up", "Whether the link is up.", "port", ports, "up");
    page.add_each("port_link_changes_total", "Times that the link went up or down.", "port", ports, "link_changes");
    page.add_each("port_received_total", "Frames read from the port.", "port", ports, "received");
    page.add_each("port_sent_total", "Frames that the port took.", "port", ports, "sent");
    page.add_each("port_ring_full_total", "Times that the transmit ring pushed back.", "port", ports, "ring_full");
    page.add_each("port_nic_drops_total", "Frames that the NIC lost before they were read.", "port", ports,
                  "nic_drops");
    page.add_each("port_kernel_drops_total", "The kernel's frames over host_rate.", "port", ports, "kernel_drops");
    page.add_each("port_buffers", "Packet buffers.", "port", ports, "buffers");
    page.add_each("port_buffers_in_use", "Packet buffers in rings and queues.", "port", ports, "buffers_in_use");
}

}  // namespace

Metrics::Metrics(const Endpoint& endpoint, const RegistryThread& registry_thread, DataplaneLink& dataplane,
                 const Health& health, const Services& services)
    : registry_thread_(registry_thread), dataplane_(dataplane), health_(health), services_(services) {
    const SocketAddress address(endpoint);
    const unsigned flags = MHD_USE_AUTO_INTERNAL_THREAD | (endpoint.address.is_v4() ? MHD_NO_FLAG : MHD_USE_IPv6);
    daemon_.reset(MHD_start_daemon(flags, endpoint.port, nullptr, nullptr, serve, this, MHD_OPTION_SOCK_ADDR,
                                   address.get(), MHD_OPTION_CONNECTION_LIMIT, 32U, MHD_OPTION_CONNECTION_TIMEOUT, 10U,
                                   MHD_OPTION_END));
    if (!daemon_) throw system_failure("cannot serve metrics at {} (metrics.listen)", endpoint.text());
}

MHD_Result Metrics::serve(void* self, MHD_Connection* connection, const char* url, const char* method,
                          const char* /*version*/, const char* /*upload*/, size_t* /*upload_size*/, void** /*state*/) {
    const bool found = std::string_view(url) == "/metrics" &&
                       (std::string_view(method) == "GET" || std::string_view(method) == "HEAD");
    std::string body = found ? static_cast<Metrics*>(self)->page() : "GET /metrics is all there is\n";
    const Handle<MHD_Response, MHD_destroy_response> response(
        MHD_create_response_from_buffer(body.size(), body.data(), MHD_RESPMEM_MUST_COPY));
    MHD_add_response_header(response.get(), MHD_HTTP_HEADER_CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    return MHD_queue_response(connection, found ? MHD_HTTP_OK : MHD_HTTP_NOT_FOUND, response.get());
}

std::string Metrics::page() const {
    Page page;
    const RegistryThread::Totals& totals = registry_thread_.totals();
    page.add("users", "Discovered users.", totals.users.load());
    page.add("users_raised", "Users in priority state.", totals.raised.load());
    page.add("groups", "Groups.", totals.groups.load());
    page.add("bearers", "Bearers.", totals.bearers.load());
    page.add("bearers_down", "Bearers that have failed, or whose peer is unreachable.", totals.bearers_down.load());
    page.add("changes_total", "Changes to the registry.", totals.changes.load());
    page.add("table_bytes", "The size of the shared table.", registry_thread_.table_bytes());
    page.add("table_group_bytes", "The part of it that groups use.", totals.group_bytes.load());

    const rpc::Outcome status = dataplane_.call_now("status");
    const rpc::Outcome stats = dataplane_.call_now("stats", {{"since_start", true}});
    const bool up = std::holds_alternative<Json>(status) && std::holds_alternative<Json>(stats);
    page.add("dataplane_up", "Whether the data plane answers.", up);
    const Findings findings = health_.findings(status);
    page.add("forwarding", "Whether this box carries calls, and has no problem.",
             up && services_.is_active() && findings.problems().empty());
    page.add("active", "1 on the active box of a pair and on a single box, and 0 on a standby.", services_.is_active());
    if (const Json standby = services_.standby(); !standby.is_null()) {
        page.add("standby_in_step", "Whether the standby follows the active box.", standby["in_step"]);
        page.add("standby_lag_seconds", "How far the standby is behind.", standby["lag_seconds"]);
    }
    if (const Json peers = services_.peers(); !peers.empty()) {
        Json reached;
        for (const auto& [name, peer] : peers.items()) reached[name] = peer["problem"].is_null();
        page.add_each("peer_up", "Whether the peer answers.", "peer", reached);
    }
    page.add("warnings", "The warnings that `iopsctl status` shows.", findings.warnings().size());
    std::map<std::string, unsigned> problems;
    for (const char* check : status_checks) problems[check] = 0;
    for (const Finding& each : findings) {
        if (each.stops_calls) problems[each.check]++;
    }
    page.add_each("problems", "What stops calls, by what was checked.", "check", problems);
    if (up) add_dataplane(page, std::get<Json>(stats));
    return page.take();
}

}  // namespace iops

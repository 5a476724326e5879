#include "dataplane/daemon/service.hpp"

#include "common/text.hpp"
#include "dataplane/daemon/explain.hpp"
#include "dataplane/daemon/heard.hpp"
#include "dataplane/state/capture.hpp"

namespace iops {
namespace {

/// A capture that nobody has read for this long is stopped, so a vanished client leaves no cost behind.
constexpr Nanos capture_lease = 5 * second;
constexpr size_t records_per_read = 1024;

}  // namespace

Service::Service(const Config& config, EventLoop& loop, Forwarder& forwarder)
    : loop_(loop), forwarder_(forwarder), server_(loop, config.dataplane_socket(), [this](const rpc::Call& call) {
          dispatch(call);
          return rpc::Weight::light;
      }) {
    loop.every(second, [this] {
        if (forwarder_.snapshot().capture && monotonic_now() > capture_lease_) forwarder_.set_capture(nullptr);
    });
}

void Service::dispatch(const rpc::Call& call) {
    if (call.method != "refresh") return call.answer(rpc::attempt([&] { return answer(call.method, call.params); }));
    forwarder_.refresh();
    forwarder_.when_resolved([done = call.answer] { done(Json::object()); });
}

Json Service::answer(const std::string& method, const Json& params) {
    if (method == "status") return report_status(forwarder_);
    if (method == "protect") return forwarder_.protect(), Json::object();
    if (method == "stats") {
        const bool is_whole = Params(params, {"since_start"}).flag("since_start") || at_reset_.is_null();
        return is_whole ? report_stats(forwarder_) : counted_since(report_stats(forwarder_), at_reset_);
    }
    if (method == "stats.reset") return at_reset_ = report_stats(forwarder_), Json(true);
    if (method == "reload") {
        const Reload plan = forwarder_.reload(Params(params, {"check_only"}).flag("check_only"));
        return {{"applied", plan.applied}, {"needs_restart", plan.needs_restart}};
    }
    if (method == "leave") return forwarder_.bequeath(), is_replaced_ = true, loop_.stop(), Json(true);
    if (method == "heard") return report_heard(forwarder_, Params(params, {"addresses"}).addresses("addresses"));
    if (method == "talkers") return report_talkers(forwarder_, Params(params, {"addresses"}).addresses("addresses"));
    if (method == "busiest")
        return busy_groups_.report(forwarder_, Params(params, {"limit"}).number("limit", 1, 1000, 10));
    if (method == "talking") return talking_groups_.report(forwarder_);
    if (method == "counters") return report_entry(forwarder_, Params(params, {"addresses"}).addresses("addresses"));
    if (method == "explain") {
        const Params given(params, {"source", "destination", "ttl"});
        return explain(forwarder_, Ip::parse(given.text("source")), Ip::parse(given.text("destination")),
                       static_cast<uint8_t>(given.number("ttl", 0, UINT8_MAX, fresh_ttl)));
    }
    if (method == "capture.start") return start_capture(Params(params, {"filter", "snaplen", "drops"}));
    if (method == "capture.read") return read_capture(Params(params, {"capture"}));
    if (method == "capture.stop") {
        if (Params(params, {"capture"}).number("capture", 0, UINT64_MAX, 0) == capture_number_)
            forwarder_.set_capture(nullptr);
        return Json::object();
    }
    throw Error(Fault::method, "the data plane has no method {}", quote(method));
}

Json Service::start_capture(const Params& params) {
    constexpr size_t longest_filter = 4096;
    if (forwarder_.snapshot().capture)
        throw Error(Fault::conflict, "another trace or capture is running; one runs at a time");
    const Capture::Options options{params.text_or("filter", ""),
                                   static_cast<unsigned>(params.number("snaplen", 14, max_mtu + 18, 2048)),
                                   params.flag("drops")};
    if (options.filter.size() > longest_filter)
        throw Error(Fault::limit, "the filter is over {} bytes", longest_filter);
    forwarder_.set_capture(std::make_shared<Capture>(options, forwarder_.workers().size()));
    capture_lease_ = monotonic_now() + capture_lease;
    return {{"capture", ++capture_number_}};
}

Json Service::read_capture(const Params& params) {
    Capture* capture = forwarder_.snapshot().capture.get();
    if (capture == nullptr || params.number("capture", 0, UINT64_MAX, 0) != capture_number_) {
        throw Error(Fault::not_found, "the capture has ended: it was not read for 5 s, or the data plane restarted");
    }
    capture_lease_ = monotonic_now() + capture_lease;
    const Nanos to_wall_clock = std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count() -
                                forwarder_.clock().now();
    constexpr std::array<std::string_view, 3> events{"received", "sent", "dropped"};
    Json records = Json::array();
    capture->drain(
        records_per_read, [&](unsigned worker, const Capture::Record& record, std::span<const uint8_t> bytes) {
            records.push_back(
                {{"time_ns", record.at + to_wall_clock},
                 {"worker", worker},
                 {"port", name(record.port)},
                 {"event", events[static_cast<size_t>(record.event)]},
                 {"drop", record.event == Capture::Event::dropped ? Json(drop_info[index(record.why)].name) : Json()},
                 {"length", record.frame_bytes},
                 {"frame", to_hex(bytes)}});
        });
    return {{"records", std::move(records)}, {"missed", capture->missed()}};
}

}  // namespace iops

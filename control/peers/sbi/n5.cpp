#include "control/peers/sbi/n5.hpp"

#include "common/digest.hpp"
#include "control/peers/sbi/events.hpp"

namespace iops::sbi {
namespace {

const std::string app_sessions = "/npcf-policyauthorization/v1/app-sessions";
constexpr const char* merge_type = "application/merge-patch+json";
constexpr const char* own_path = "/n5/";
/// Features 9 and 12, MCPTT and its pre-emption, and 17, which is `qosReference`.
constexpr const char *usual_features = "900", *features_with_reference = "10900";

}  // namespace

N5::N5(const BearerConfig& config, EventLoop& loop, Callbacks& callbacks)
    : config_(config),
      loop_(loop),
      service_(config.pcf, "the PCF", "TS 29.514", contact_, loop, config.timeout),
      callbacks_(callbacks) {
    callbacks.serve(own_path, std::bind_front(&N5::on_callback, this));
}

std::string N5::new_key() const {
    return random_hex(8);
}

/// What can change. Open5GS wants the media again in each change.
Json N5::terms_for(const Ip& address, Priority priority) const {
    const std::string rate = fmt::format("{} bps", config_.user_bit_rate);
    Json media = {{"medCompN", 1}, {"medType", "AUDIO"}, {"fStatus", "ENABLED"}, {"marBwDl", rate}, {"marBwUl", rate}};
    media.update(preemption_json(priority));
    if (!config_.qos_reference.empty()) media["qosReference"] = config_.qos_reference;
    uint32_t number = 0;
    for (const uint16_t port : config_.user_ports) {
        number++;
        media["medSubComps"][std::to_string(number)] = {{"fNum", number}, {"fDescs", flow_filters(address, port)}};
    }
    return {{"mcpttId", "mcpttp"},
            {"resPrio", fmt::format("PRIO_{}", reservation_priority(config_, priority))},
            {"medComponents", {{"1", media}}}};
}

void N5::authorise(const Ip& address, const PolicySession& session, Priority priority, Done done) {
    if (session.handle.empty()) return create(address, session.key, priority, done);
    service_.ask({"PATCH", app_sessions + "/" + session.handle, merge_type,
                  to_line({{"ascReqData", terms_for(address, priority)}})},
                 std::move(done));
}

void N5::create(const Ip& address, const std::string& key, Priority priority, const Done& done) {
    const std::string root = callbacks_.root_for(config_.pcf);
    if (root.empty())
        return loop_.post([done] { done({Reply::Result::refused, "this host has no route to the PCF"}); });
    // Open5GS's termination has no body, so the URI must say which session it is about.
    const std::string uri = root + own_path + key;
    Json request = terms_for(address, priority);
    request.update(
        {{"notifUri", uri},
         {"suppFeat", config_.qos_reference.empty() ? usual_features : features_with_reference},
         {address.is_v4() ? "ueIpv4" : "ueIpv6", address.text()},
         {"evSubsc", {{"notifUri", uri}, {"events", Json::array({{{"event", "FAILED_RESOURCES_ALLOCATION"}}})}}}});
    if (!config_.pcf.dnn.empty()) request["dnn"] = config_.pcf.dnn;
    if (config_.pcf.slice) request["sliceInfo"] = slice_json(*config_.pcf.slice);
    const auto read = [](const Http::Response& response, Reply& reply) {
        reply.handle = reference_in(response.location);
        if (response.status == 303)
            reply.result = Reply::Result::unknown;  // one that it has already, which we then change
    };
    const auto created = [done](Reply reply) {
        if (reply.result == Reply::Result::gone)
            reply.result = Reply::Result::refused;  // it is the address that it does not know
        done(reply);
    };
    service_.ask({"POST", app_sessions, json_type, to_line({{"ascReqData", request}})}, created, read);
}

void N5::end(const PolicySession& session, bool /*aborted*/, Done done) {
    if (session.handle.empty()) return loop_.post([done] { done({}); });
    service_.ask({"POST", app_sessions + "/" + session.handle + "/delete"}, [done = std::move(done)](Reply reply) {
        if (reply.is_passing) reply.result = Reply::Result::unknown;
        done(reply);
    });
}

/// A change that changes nothing. Open5GS refuses it, though not as unknown, and would never answer a GET.
void N5::probe(const PolicySession& oldest) {
    const Json same = {{"ascReqData", {{"mcpttId", "mcpttp"}}}};
    service_.ask({"PATCH", app_sessions + "/" + oldest.handle, merge_type, to_line(same)}, [this](const Reply& reply) {
        if (reply.result == Reply::Result::gone) on_doubt();
    });
}

bool N5::on_callback(std::string_view path, const std::string& body) {
    const std::string key(path.substr(0, path.find('/')));
    if (path == key + "/terminate") return on_news(key, "the PCF has ended its session");
    return path == key + "/notify" && on_news(key, qos_loss_in(parse_body(body)));
}

}  // namespace iops::sbi

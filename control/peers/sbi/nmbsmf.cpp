#include "control/peers/sbi/nmbsmf.hpp"

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/peers/sbi/events.hpp"

namespace iops::sbi {
namespace {

const std::string tmgi_path = "/nmbsmf-tmgi/v1/tmgi";
const std::string sessions_path = "/nmbsmf-mbssession/v1/mbs-sessions";
constexpr const char* patch_type = "application/json-patch+json";
constexpr const char* callback_path = "/mbs/";
constexpr const char* delivery_event = "BROADCAST_DELIVERY_STATUS";

// Elsewhere a TMGI is hexadecimal, and its PLMN has the digits in this order: MCC 2, 1, MNC 3 or f, MCC 3, MNC 2, 1.
Json plmn_of(const std::string& tmgi) {
    const std::string digits = tmgi.substr(6);
    std::string mnc{digits[5], digits[4]};
    if (digits[2] != 'f') mnc += digits[2];
    return {{"mcc", std::string{digits[1], digits[0], digits[3]}}, {"mnc", mnc}};
}

/// The service ID goes back in the letter case that it came in, since 5G-MAG's MB-SMF compares it as text.
Json tmgi_json(const Allocation& held) {
    return {{"mbsServiceId", held.spelling}, {"plmnId", plmn_of(held.tmgi)}};
}

std::string tmgi_from(const Json& tmgi) {
    const std::string service = lower(tmgi.at("mbsServiceId").get<std::string>());
    const std::string mcc = tmgi.at("plmnId").at("mcc");
    const std::string mnc = tmgi.at("plmnId").at("mnc");
    if (service.size() != 6 || service.find_first_not_of("0123456789abcdef") != std::string::npos || mcc.size() != 3 ||
        mnc.size() < 2 || mnc.size() > 3 || (mcc + mnc).find_first_not_of("0123456789") != std::string::npos) {
        throw Error("its TMGI is malformed");
    }
    return service + std::string{mcc[1], mcc[0], mnc.size() == 3 ? mnc[2] : 'f', mcc[2], mnc[1], mnc[0]};
}

Json ip_json(const Ip& address) {
    return {{address.is_v4() ? "ipv4Addr" : "ipv6Addr", address.text()}};
}

Json area_json(const Allocation& held, const std::vector<uint32_t>& areas) {
    Json list = Json::array();
    for (const uint32_t code : areas)
        list.push_back({{"plmnId", plmn_of(held.tmgi)}, {"tac", fmt::format("{:06x}", code)}});
    return {{"taiList", list}};
}

const char* activity_of(const Wish& wish) {
    return wish.active ? "ACTIVE" : "INACTIVE";
}

/// The codes that a session's request names. A broadcast must have some (TS 29.518 ContextCreateReqData).
std::vector<uint32_t> areas_of(const Wish& wish) {
    return wish.kind == BearerKind::broadcast_5g ? areas_or_first(wish.areas) : wish.areas;
}

Json subscription_json(const Allocation& held, const Wish& wish, const std::string& uri) {
    Json events = Json::array({{{"eventType", "MBS_REL_TMGI_EXPIRY"}}});
    if (wish.kind == BearerKind::broadcast_5g) events.push_back({{"eventType", delivery_event}});
    if (!wish.ssm) events.push_back({{"eventType", "INGRESS_TUNNEL_ADD_CHANGE"}});
    return {{"mbsSessionId", {{"tmgi", tmgi_json(held)}}},
            {"eventList", events},
            {"notifyUri", uri},
            {"notifyCorrelationId", held.tmgi}};
}

}  // namespace

Nmbsmf::Nmbsmf(const BearerConfig& config, EventLoop& loop, Callbacks& callbacks)
    : config_(config),
      service_(config.mbsmf, "the MB-SMF", "TS 29.532", contact_, loop, config.timeout),
      callbacks_(callbacks) {
    callbacks.serve(callback_path, std::bind_front(&Nmbsmf::on_notification, this));
}

bool Nmbsmf::on_notification(std::string_view tmgi, const std::string& body) {
    const std::vector<News> all = session_news_in(parse_body(body).at("eventList"), std::string(tmgi));
    return all.empty() || std::ranges::count_if(all, on_news) != 0;
}

Json Nmbsmf::service_info(const Wish& wish) const {
    const std::string rate = fmt::format("{} bps", wish.rate);
    Json arp = preemption_json(wish.priority);
    arp["priorityLevel"] = config_.arp[index(wish.priority)];
    Json info;
    info["mbsMediaComps"]["1"] = {
        {"mbsMedCompNum", 1},
        {"mbsQoSReq", {{"5qi", config_.qci}, {"guarBitRate", rate}, {"maxBitRate", rate}, {"reqMbsArp", arp}}}};
    return info;
}

void Nmbsmf::allocate(Done done) {
    service_.ask({"POST", tmgi_path, json_type, to_line({{"tmgiNumber", 1}})}, std::move(done),
                 [this](const Http::Response& response, Reply& reply) {
                     const Json given = parse_body(response.body).at("tmgiList").at(0);
                     reply.tmgi = tmgi_from(given);
                     reply.spelling = given.at("mbsServiceId");
                     reply.renew_after = config_.heartbeat;
                 });
}

/// A subscription that expires is made to last as long as the TMGI, which is a time by the MB-SMF's own clock.
void Nmbsmf::renew(const Allocation& held, Done done) {
    const auto expiry = std::make_shared<Json>();
    const auto read = [this, expiry](const Http::Response& response, Reply& reply) {
        reply.renew_after = config_.heartbeat;
        const Json body = Json::parse(response.body, nullptr, false);
        if (body.contains("expirationTime") && body["expirationTime"].is_string()) *expiry = body["expirationTime"];
    };
    const auto renewed = [this, expiry, subscription = held.to && held.watched ? held.subscription : "",
                          done = std::move(done)](Reply reply) {
        if (reply.result != Reply::Result::done || subscription.empty()) return done(reply);
        const Json patch = Json::array({{{"op", "replace"}, {"path", "/expiryTime"}, {"value", *expiry}}});
        service_.ask({"PATCH", sessions_path + "/subscriptions/" + subscription, patch_type, to_line(patch)},
                     [done, reply](const Reply& patched) mutable {
                         reply.watched = patched.result == Reply::Result::done;
                         done(reply);
                     });
    };
    service_.ask({"POST", tmgi_path, json_type, to_line({{"tmgiList", Json::array({tmgi_json(held)})}})}, renewed,
                 read);
}

void Nmbsmf::free(const Allocation& held, Done done) {
    service_.ask({"DELETE", tmgi_path + "?tmgi-list=" + Http::escape(to_line(Json::array({tmgi_json(held)})))},
                 std::move(done));
}

void Nmbsmf::start(const Allocation& held, const Wish& wish, Done done) {
    const bool multicast = wish.kind == BearerKind::multicast_5g;
    Json session = {{"serviceType", multicast ? "MULTICAST" : "BROADCAST"}, {"mbsServInfo", service_info(wish)}};
    session["mbsSessionId"]["tmgi"] = tmgi_json(held);
    if (wish.ssm) {
        session["ssm"] = {{"sourceIpAddr", ip_json(wish.ssm->source)}, {"destIpAddr", ip_json(wish.ssm->group)}};
    } else {
        session["ingressTunAddrReq"] = true;
    }
    if (!areas_of(wish).empty()) session["mbsServiceArea"] = area_json(held, areas_of(wish));
    if (!config_.mbsmf.dnn.empty()) session["dnn"] = config_.mbsmf.dnn;
    if (config_.mbsmf.slice) session["snssai"] = slice_json(*config_.mbsmf.slice);
    if (multicast) session.update({{"activityStatus", activity_of(wish)}, {"anyUeInd", true}});
    if (const std::string root = callbacks_.root_for(config_.mbsmf); !root.empty())
        session["mbsSessionSubsc"] = subscription_json(held, wish, root + callback_path + held.tmgi);
    service_.ask({"POST", sessions_path, json_type, to_line({{"mbsSession", session}})}, std::move(done),
                 std::bind_front(&Nmbsmf::read_session, this, held.tmgi, wish));
}

void Nmbsmf::read_session(const std::string& tmgi, const Wish& wish, const Http::Response& response,
                          Reply& reply) const {
    reply.handle = reference_in(response.location);
    const Json body = wish.ssm && response.body.empty() ? Json::object() : parse_body(response.body);
    const Json session = body.value("mbsSession", Json::object());
    if (!wish.ssm && !session.contains("ingressTunAddr"))
        throw Error("it has no ingress tunnel; for plain multicast, add --ssm");
    reply.to = wish.ssm ? Endpoint{wish.ssm->group, config_.media_port} : tunnel_in(session["ingressTunAddr"]);

    // Not every MB-SMF has subscriptions, and one that only repeats our request gives it no URI.
    const Json granted = session.value("mbsSessionSubsc", Json::object());
    reply.watched = granted.contains("mbsSessionSubscUri");
    if (reply.watched && granted.contains("expiryTime"))
        reply.subscription = reference_in(granted["mbsSessionSubscUri"]);
    for (const Json& event : granted.value("eventList", Json::array()))
        reply.pending = reply.pending || (reply.watched && event.at("eventType") == delivery_event);
    if (!body.contains("eventList")) return;
    for (const News& news : session_news_in(body["eventList"], tmgi)) {
        if (!news.cause.empty()) throw Error("{}", news.cause);
        if (news.kind == News::Kind::running) reply.pending = false;
        if (news.to) reply.to = news.to;
    }
}

void Nmbsmf::update(const Allocation& held, const Wish& wish, Done done) {
    const std::vector<uint32_t> had = areas_of(held.granted), wanted = areas_of(wish);
    Json patch = Json::array();
    const auto put = [&](const char* path, const Json& value, bool was_there = true) {
        patch.push_back({{"op", was_there ? "replace" : "add"}, {"path", path}, {"value", value}});
    };
    if (wish.kind == BearerKind::multicast_5g) put("/activityStatus", activity_of(wish));
    if (wanted != had && wanted.empty()) patch.push_back({{"op", "remove"}, {"path", "/mbsServiceArea"}});
    // "add" also replaces, and a session that release 0.1 began may have no area.
    if (wanted != had && !wanted.empty()) put("/mbsServiceArea", area_json(held, wanted), !held.granted.areas.empty());
    put("/mbsServInfo", service_info(wish));
    service_.ask({"PATCH", sessions_path + "/" + held.handle, patch_type, to_line(patch)}, std::move(done));
}

/// Its subscription ends with it.
void Nmbsmf::stop(const Allocation& held, Done done) {
    service_.ask({"DELETE", sessions_path + "/" + held.handle}, std::move(done));
}

}  // namespace iops::sbi

#include "control/peers/sbi/nmbsmf.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::mbs {
namespace {

const std::string tmgi_path = "/nmbsmf-tmgi/v1/tmgi";
const std::string sessions_path = "/nmbsmf-mbssession/v1/mbs-sessions";
constexpr const char* json_type = "application/json";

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

Json area_json(const Allocation& held, const Wish& wish) {
    Json list = Json::array();
    for (const uint32_t code : wish.areas)
        list.push_back({{"plmnId", plmn_of(held.tmgi)}, {"tac", fmt::format("{:06x}", code)}});
    return {{"taiList", list}};
}

const char* activity_of(const Wish& wish) {
    return wish.active ? "ACTIVE" : "INACTIVE";
}

/// Only the session's reference is taken from its Location, so that a peer cannot send us to another host.
std::string reference_in(const std::string& location) {
    std::string reference = location.substr(location.rfind('/') + 1);
    if (reference.empty() || reference.size() > 255 || reference.starts_with('.') ||
        lower(reference).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-._~%:") != std::string::npos) {
        throw Error("its Location names no session");
    }
    return reference;
}

Endpoint tunnel_in(const Json& session) {
    if (!session.contains("ingressTunAddr")) throw Error("it has no ingress tunnel; for plain multicast, add --ssm");
    const Json& tunnel = session["ingressTunAddr"].at(0);
    const Ip address = Ip::parse(tunnel.at(tunnel.contains("ipv4Addr") ? "ipv4Addr" : "ipv6Addr").get<std::string>());
    if (address.is_unspecified()) throw Error("its ingress tunnel has no address");
    return {address, static_cast<uint16_t>(parse_number(to_line(tunnel.at("portNumber")), 1, UINT16_MAX, "its port"))};
}

/// The words of a ProblemDetails, if the body is one.
std::string details_in(const std::string& body) {
    const Json problem = Json::parse(body, nullptr, false);
    std::string words;
    for (const char* key : {"cause", "title", "detail"}) {
        if (problem.contains(key) && problem[key].is_string()) words += " " + quote(problem[key].get<std::string>());
    }
    return words;
}

}  // namespace

Nmbsmf::Nmbsmf(const BearerConfig& config, EventLoop& loop) : config_(config), http_(loop, config.timeout) {
    contact_.ready = true;
}

void Nmbsmf::ask(Http::Request request, Done done, Read read) {
    request.url.insert(0, config_.mbsmf_url);
    http_.send(request, [this, done = std::move(done), read = std::move(read)](const Http::Response& response) {
        using Result = Reply::Result;
        contact_.problem = response.status != 0 ? "" : "no answer from the MB-SMF: " + response.failure;
        if (response.status == 0) return done({Result::unknown, contact_.problem});
        if (response.status / 100 != 2) {
            return done({response.status == 404 ? Result::gone : Result::refused,
                         fmt::format("the MB-SMF answered {}{}", response.status, details_in(response.body))});
        }
        Reply reply{.renew_after = config_.heartbeat};
        try {
            if (read) read(response, reply);
        } catch (const std::exception& error) {
            const bool is_ours = dynamic_cast<const Error*>(&error) != nullptr;
            reply.result = Result::unknown;
            reply.cause = fmt::format("the answer of the MB-SMF is of no use: {}",
                                      is_ours ? error.what() : "it is not the JSON of TS 29.532");
        }
        done(reply);
    });
}

Json Nmbsmf::service_info(const Wish& wish) const {
    const bool raised = wish.priority != Priority::normal;
    const std::string rate = fmt::format("{} bps", wish.rate);
    const Json arp = {{"priorityLevel", config_.arp[index(wish.priority)]},
                      {"preemptCap", raised ? "MAY_PREEMPT" : "NOT_PREEMPT"},
                      {"preemptVuln", raised ? "NOT_PREEMPTABLE" : "PREEMPTABLE"}};
    Json info;
    info["mbsMediaComps"]["1"] = {
        {"mbsMedCompNum", 1},
        {"mbsQoSReq", {{"5qi", config_.qci}, {"guarBitRate", rate}, {"maxBitRate", rate}, {"reqMbsArp", arp}}}};
    return info;
}

void Nmbsmf::allocate(Done done) {
    ask({"POST", tmgi_path, json_type, to_line({{"tmgiNumber", 1}})}, std::move(done),
        [](const Http::Response& response, Reply& reply) {
            const Json given = Json::parse(response.body).at("tmgiList").at(0);
            reply.tmgi = tmgi_from(given);
            reply.spelling = given.at("mbsServiceId");
        });
}

void Nmbsmf::renew(const Allocation& held, Done done) {
    ask({"POST", tmgi_path, json_type, to_line({{"tmgiList", Json::array({tmgi_json(held)})}})}, std::move(done));
}

void Nmbsmf::free(const Allocation& held, Done done) {
    ask({"DELETE", tmgi_path + "?tmgi-list=" + Http::escape(to_line(Json::array({tmgi_json(held)})))}, std::move(done));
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
    if (!wish.areas.empty()) session["mbsServiceArea"] = area_json(held, wish);
    if (multicast) session.update({{"activityStatus", activity_of(wish)}, {"anyUeInd", true}});
    const auto read = [ssm = wish.ssm, port = config_.media_port](const Http::Response& response, Reply& reply) {
        reply.handle = reference_in(response.location);
        reply.to = ssm ? Endpoint{ssm->group, port} : tunnel_in(Json::parse(response.body).at("mbsSession"));
    };
    ask({"POST", sessions_path, json_type, to_line({{"mbsSession", session}})}, std::move(done), read);
}

void Nmbsmf::update(const Allocation& held, const Wish& wish, Done done) {
    const Wish& granted = held.granted;
    Json patch = Json::array();
    const auto put = [&](const char* path, const Json& value, bool was_there = true) {
        patch.push_back({{"op", was_there ? "replace" : "add"}, {"path", path}, {"value", value}});
    };
    if (wish.kind == BearerKind::multicast_5g) put("/activityStatus", activity_of(wish));
    if (wish.areas != granted.areas && wish.areas.empty())
        patch.push_back({{"op", "remove"}, {"path", "/mbsServiceArea"}});
    if (wish.areas != granted.areas && !wish.areas.empty())
        put("/mbsServiceArea", area_json(held, wish), !granted.areas.empty());
    put("/mbsServInfo", service_info(wish));
    ask({"PATCH", sessions_path + "/" + held.handle, "application/json-patch+json", to_line(patch)}, std::move(done));
}

void Nmbsmf::stop(const Allocation& held, Done done) {
    ask({"DELETE", sessions_path + "/" + held.handle}, std::move(done));
}

}  // namespace iops::mbs

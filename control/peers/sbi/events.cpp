#include "control/peers/sbi/events.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::sbi {
namespace {

const Json& list_in(const Json& object, const char* key) {
    const Json& list = object.at(key);
    if (!list.is_array() || list.empty()) throw Error("its {} is no list, or an empty one", key);
    return list;
}

}  // namespace

Json parse_body(const std::string& text) {
    return Json::parse(text, [](int depth, Json::parse_event_t, Json&) {
        constexpr int deepest = 32;
        if (depth > deepest) throw Error("its JSON is nested more than {} deep", deepest);
        return true;
    });
}

Endpoint tunnel_in(const Json& addresses) {
    const Json& tunnel = addresses.at(0);
    const Ip address = Ip::parse(tunnel.at(tunnel.contains("ipv4Addr") ? "ipv4Addr" : "ipv6Addr").get<std::string>());
    if (address.is_unspecified()) throw Error("its ingress tunnel has no address");
    return {address, static_cast<uint16_t>(parse_number(to_line(tunnel.at("portNumber")), 1, UINT16_MAX, "its port"))};
}

std::vector<News> session_news_in(const Json& list, const std::string& tmgi) {
    std::vector<News> found;
    for (const Json& report : list_in(list, "eventReportList")) {
        const std::string type = report.at("eventType");
        const std::string delivery = type == "BROADCAST_DELIVERY_STATUS" ? report.value("broadcastDelStatus", "") : "";
        if (type == "MBS_REL_TMGI_EXPIRY")
            found.push_back({News::Kind::expired, tmgi, "", "the MB-SMF says that its TMGI has expired"});
        if (type == "INGRESS_TUNNEL_ADD_CHANGE")
            found.push_back(
                {News::Kind::moved, tmgi, "", "", tunnel_in(report.at("ingressTunAddrInfo").at("ingressTunAddr"))});
        if (delivery == "STARTED") found.push_back({News::Kind::running, tmgi});
        if (delivery == "TERMINATED")
            found.push_back({News::Kind::failed, tmgi, "", "the MB-SMF has ended its delivery"});
    }
    return found;
}

std::string qos_loss_in(const Json& notification) {
    std::string cause;
    for (const Json& each : list_in(notification, "evNotifs")) {
        if (each.at("event").get<std::string>() == "FAILED_RESOURCES_ALLOCATION")
            cause = "the PCF could not set up its QoS flow, or has lost it";
    }
    return cause;
}

}  // namespace iops::sbi

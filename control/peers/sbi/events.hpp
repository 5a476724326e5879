// The events in what an MB-SMF or a PCF sends us. Each of these throws for nonsense.
#pragma once

#include "common/json.hpp"
#include "control/bearers/network.hpp"

namespace iops::sbi {

/// JSON that is nested no deeper than any of theirs.
Json parse_body(const std::string& text);
/// The first of a list of TunnelAddress (TS 29.571).
Endpoint tunnel_in(const Json& addresses);
/// From an MbsSessionEventReportList (TS 29.571). Events that we do not know are left out.
std::vector<News> session_news_in(const Json& list, const std::string& tmgi);
/// Why the QoS is lost, if an EventsNotification (TS 29.514) says that it is.
std::string qos_loss_in(const Json& notification);

}  // namespace iops::sbi

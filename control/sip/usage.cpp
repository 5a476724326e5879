#include "control/sip/usage.hpp"

#include <sstream>

#include "control/registry/records.hpp"
#include "control/registry/subchannel.hpp"
#include "control/sip/xml.hpp"

namespace iops::sip {
namespace {

constexpr const char* sdp_type = "application/sdp";
constexpr size_t most_per_body = 64;

/// What differs between the LTE and the 5G form.
struct Form {
    bool is_lte;
    const char *type, *name_space, *root, *status, *id, *areas, *area;
    int area_digits;
};
constexpr Form lte_form{true,
                        mbms_usage_type,
                        "urn:3gpp:ns:mcpttMbmsUsage:1.0",
                        "mcptt-mbms-usage-info",
                        "mbms-listening-status",
                        "TMGI",
                        "mbms-service-areas",
                        "mbms-service-area-id",
                        4};
constexpr Form nr_form{false,
                       mbs_usage_type,
                       "urn:3gpp:ns:mcpttMbsUsage:1.0",
                       "mcptt-mbs-usage-info",
                       "mbs-listening-status",
                       "mbs-session-id",
                       "mbs-service-areas",
                       "mbs-service-area-id",
                       6};

/// The media and floor control lines have no address: each Map gives those (TS 24.379 14.2.2.2).
std::string sdp_for(const Endpoint& subchannel) {
    const bool v4 = subchannel.address.is_v4();
    return fmt::format(
        "v=0\r\no=- 1 1 IN {0}\r\ns=-\r\nc=IN {0}\r\nt=0 0\r\n"
        "m=audio 9 RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n"
        "m=application 9 udp MCPTT\r\n"
        "m=application {1} udp MCPTT\r\nc=IN {2} {3}{4}\r\n",
        v4 ? "IP4 0.0.0.0" : "IP6 ::", subchannel.port, v4 ? "IP4" : "IP6", subchannel.address.text(), v4 ? "/64" : "");
}

/// Sofia's SDP parser loops for ever on some malformed media lines, and we need only two fields.
Endpoint subchannel_in(const std::vector<Part>& parts, uint64_t media_line) {
    const auto sdp = std::find_if(parts.begin(), parts.end(), [](const Part& part) { return part.type == sdp_type; });
    std::istringstream lines(sdp != parts.end() ? sdp->body : "");
    std::string address;
    std::string port;
    uint64_t section = 0;  // 0 is the session's, whose address serves a media line that has none
    for (std::string line, skipped; std::getline(lines, line);) {
        std::istringstream words(line);
        if (line.starts_with("m=") && ++section == media_line) words >> skipped >> port;
        if (line.starts_with("c=") && (section == 0 || section == media_line)) words >> skipped >> skipped >> address;
    }
    if (port.empty() || address.empty()) throw Error("<GPMS> points at no media line");
    return {Ip::parse(address.substr(0, address.find('/'))),
            static_cast<uint16_t>(parse_number(port, 1, UINT16_MAX, "the subchannel's port"))};
}

template <class Visit>
void for_each_usage(const std::vector<Part>& parts, Visit visit) {
    for (const Part& part : parts) {
        for (const Form* form : {&lte_form, &nr_form}) {
            if (part.type == form->type) visit(XmlReader(part.body, form->name_space, form->root), *form);
        }
    }
}

ListeningReport read_report(const XmlReader& xml, const Form& form, const pugi::xml_node& element, bool is_join) {
    const std::array<std::string_view, 2> words{is_join ? "ue-session-leave" : "not-listening",
                                                is_join ? "ue-session-join" : "listening"};
    const std::string said = xml.texts(element, is_join ? "mbs-multicast-joining-status" : form.status, 1, 1).front();
    ListeningReport report{form.is_lte, parse_choice<bool>(said, words, "a status"), {}, is_join};
    for (const std::string& tmgi : xml.texts(element, form.id, 1, most_per_body))
        report.tmgis.push_back(parse_tmgi(tmgi));
    return report;
}

}  // namespace

std::vector<Part> to_parts(const Announcement& announcement) {
    const Form& form = announcement.kind == BearerKind::lte ? lte_form : nr_form;
    const bool multicast = announcement.kind == BearerKind::multicast_5g;
    const XmlWriter xml(form.name_space, form.root);
    pugi::xml_node element = XmlWriter::add(xml.root, "announcement");
    if (!form.is_lte) element = XmlWriter::add(element, "mbs-session-info");
    XmlWriter::add(element, form.id, announcement.tmgi);
    if (!form.is_lte) XmlWriter::add(element, "mbs-session-mode", multicast ? "multicast" : "broadcast");
    XmlWriter::add(xml.root, "version", "1");
    if (!announcement.subchannel) return {{form.type, xml.text()}};

    const std::string line = std::to_string(general_purpose_line);
    XmlWriter::add(element, form.is_lte ? "QCI" : "GPMS", form.is_lte ? std::to_string(announcement.qci) : line);
    if (!announcement.areas.empty()) {
        const pugi::xml_node areas = XmlWriter::add(element, form.areas);
        for (const uint32_t code : announcement.areas)
            XmlWriter::add(areas, form.area, fmt::format("{:0{}x}", code, form.area_digits));
    }
    if (multicast) XmlWriter::add(element, "report-ue-session-join-notification", "true");
    form.is_lte ? XmlWriter::add(element, "GPMS", line) : XmlWriter::add(element, "multicast-mbs-session-related-info");
    return {{form.type, xml.text()}, {sdp_type, sdp_for(*announcement.subchannel)}};
}

Part to_part(const ListeningReport& report) {
    const Form& form = report.is_lte ? lte_form : nr_form;
    const XmlWriter xml(form.name_space, form.root);
    const pugi::xml_node element =
        XmlWriter::add(xml.root, report.is_join ? "ue-session-join-notification" : form.status);
    if (report.is_join) {
        XmlWriter::add(element, "mbs-multicast-joining-status",
                       report.listening ? "ue-session-join" : "ue-session-leave");
    } else {
        XmlWriter::add(element, form.status, report.listening ? "listening" : "not-listening");
        if (!report.is_lte) XmlWriter::add(element, "unicast-listening-status", "listening");
        XmlWriter::add(element, "general-purpose", "true");
    }
    for (const std::string& tmgi : report.tmgis) XmlWriter::add(element, form.id, tmgi);
    XmlWriter::add(xml.root, "version", "1");
    return {form.type, xml.text()};
}

std::vector<Announcement> read_announcements(const std::vector<Part>& parts) {
    std::vector<Announcement> found;
    for_each_usage(parts, [&](const XmlReader& xml, const Form& form) {
        for (pugi::xml_node element : xml.all(xml.root(), "announcement", 0, most_per_body)) {
            Announcement& announcement = found.emplace_back();
            if (!form.is_lte) {
                element = xml.all(element, "mbs-session-info", 1, 1).front();
                announcement.kind = parse_bearer_kind("5g-" + xml.texts(element, "mbs-session-mode", 1, 1).front());
            }
            announcement.tmgi = parse_tmgi(xml.texts(element, form.id, 1, 1).front());
            for (const std::string& line : xml.texts(element, "GPMS", 0, 1))
                announcement.subchannel = subchannel_in(parts, parse_number(line, 1, UINT16_MAX, "<GPMS>"));
        }
    });
    return found;
}

std::vector<ListeningReport> read_reports(const std::vector<Part>& parts) {
    std::vector<ListeningReport> found;
    for_each_usage(parts, [&](const XmlReader& xml, const Form& form) {
        const size_t before = found.size();
        for (const bool is_join : {true, false}) {
            for (const pugi::xml_node& element :
                 xml.all(xml.root(), is_join ? "ue-session-join-notification" : form.status, 0, most_per_body))
                found.push_back(read_report(xml, form, element, is_join));
        }
        if (found.size() == before) throw Error("the body has no <{}>", form.status);
    });
    return found;
}

}  // namespace iops::sip

#include "control/sip/usage.hpp"

#include <sstream>

#include "control/registry/records.hpp"
#include "control/registry/subchannel.hpp"
#include "control/sip/xml.hpp"

namespace iops::sip {
namespace {

constexpr const char* sdp_type = "application/sdp";
constexpr size_t most_per_body = 64;

/// What differs between the LTE and the 5G form, and between the services.
struct Form {
    bool is_lte;
    Service service;
    const char *type, *name_space, *root;

    [[nodiscard]] const char* status() const { return is_lte ? "mbms-listening-status" : "mbs-listening-status"; }
    [[nodiscard]] const char* id() const { return is_lte ? "TMGI" : "mbs-session-id"; }
};
/// "mvdata" is how the standard spells it.
constexpr std::array<Form, 5> forms{{
    {true, Service::mcptt, "application/vnd.3gpp.mcptt-mbms-usage-info+xml", "urn:3gpp:ns:mcpttMbmsUsage:1.0",
     "mcptt-mbms-usage-info"},
    {false, Service::mcptt, "application/vnd.3gpp.mcptt-mbs-usage-info+xml", "urn:3gpp:ns:mcpttMbsUsage:1.0",
     "mcptt-mbs-usage-info"},
    {true, Service::mcdata, "application/vnd.3gpp.mcdata-mbms-usage-info+xml", "urn:3gpp:ns:mcdataMbmsUsage:1.0",
     "mcdata-mbms-usage-info"},
    {false, Service::mcdata, "application/vnd.3gpp.mcdata-mbs-usage-info+xml", "urn:3gpp:ns:mvdataMbsUsage:1.0",
     "mvdata-mbs-usage-info"},
    {false, Service::mcdata, "application/vnd.3gpp.mvdata-mbs-usage-info+xml", "urn:3gpp:ns:mvdataMbsUsage:1.0",
     "mvdata-mbs-usage-info"},
}};

const Form& form_for(bool is_lte, Service service) {
    return forms[(service == Service::mcdata ? 2 : 0) + (is_lte ? 0 : 1)];
}

/// It names the user that a request is for (TS 24.379 F.1, TS 24.282 D.1).
Part info_part(const std::string& user, Service service) {
    const std::string word(name(service));
    const XmlWriter xml(fmt::format("urn:3gpp:ns:{}Info:1.0", word).c_str(), (word + "info").c_str());
    const pugi::xml_node uri =
        XmlWriter::add(XmlWriter::add(xml.root, (word + "-Params").c_str()), (word + "-request-uri").c_str());
    XmlWriter::set(uri, "type", "Normal");
    XmlWriter::add(uri, (word + "URI").c_str(), user);
    return {fmt::format("application/vnd.3gpp.{}-info+xml", word), xml.text()};
}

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
        for (const Form& form : forms) {
            if (part.type == form.type) visit(XmlReader(part.body, form.name_space, form.root), form);
        }
    }
}

std::vector<std::string> tmgis_in(const XmlReader& xml, const pugi::xml_node& element, std::string_view name,
                                  size_t least) {
    std::vector<std::string> tmgis = xml.texts(element, name, least, most_per_body);
    for (std::string& tmgi : tmgis) tmgi = parse_tmgi(tmgi);
    return tmgis;
}

ListeningReport read_report(const XmlReader& xml, const Form& form, const pugi::xml_node& element, bool is_join) {
    const std::array<std::string_view, 2> words{is_join ? "ue-session-leave" : "not-listening",
                                                is_join ? "ue-session-join" : "listening"};
    const std::string said = xml.texts(element, is_join ? "mbs-multicast-joining-status" : form.status(), 1, 1).front();
    ListeningReport report{form.is_lte, parse_choice<bool>(said, words, "a status"),
                           tmgis_in(xml, element, form.id(), 1), is_join};
    std::vector<pugi::xml_node> places = xml.all(element, "anyExt", 0, most_per_body);
    places.push_back(element);
    for (const pugi::xml_node& place : places) {
        for (const pugi::xml_node& quality :
             xml.all(place, form.is_lte ? "mbms-reception-quality" : "mbs-reception-quality", 0, most_per_body)) {
            if (trim(quality.text().get()) == "0")
                report.listening = false;  // it hears the bearer, but not well enough
        }
    }
    return report;
}

/// The radio is about to suspend a bearer, or a session to be deleted. When it is back the handset reports again.
ListeningReport read_suspension(const XmlReader& xml, const Form& form, const pugi::xml_node& element,
                                const char* name) {
    const bool goes_on = xml.texts(element, name, 1, 1).front().starts_with("not-");
    const std::vector<std::string> tmgis =
        tmgis_in(xml, element, form.is_lte ? "suspended-TMGI" : "deleted-mbs-session-id", 0);
    return {form.is_lte, false, goes_on ? std::vector<std::string>{} : tmgis};
}

}  // namespace

std::string usage_types() {
    std::vector<std::string> types(forms.size());
    std::ranges::transform(forms, types.begin(), &Form::type);
    return join(types, ", ");
}

std::vector<std::string> announcement_headers(const std::string& realm, Service service) {
    const std::string_view word = name(form_for(true, service).service);
    return {
        fmt::format("P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.{}", word),
        fmt::format("P-Asserted-Identity: <sip:mbms@{}>", realm),
        fmt::format(R"(Accept-Contact: *;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.{}";require;explicit)",
                    word)};
}

std::vector<Part> to_parts(const Announcement& announcement, const std::string& user, Service service) {
    const Form& form = form_for(announcement.kind == BearerKind::lte, service);
    const bool multicast = announcement.kind == BearerKind::multicast_5g;
    const XmlWriter xml(form.name_space, form.root);
    pugi::xml_node element = XmlWriter::add(xml.root, "announcement");
    if (!form.is_lte) element = XmlWriter::add(element, "mbs-session-info");
    XmlWriter::add(element, form.id(), announcement.tmgi);
    if (!form.is_lte) XmlWriter::add(element, "mbs-session-mode", multicast ? "multicast" : "broadcast");
    XmlWriter::add(xml.root, "version", "1");
    if (announcement.subchannel) {
        const std::string line = std::to_string(general_purpose_line);
        XmlWriter::add(element, form.is_lte ? "QCI" : "GPMS", form.is_lte ? std::to_string(announcement.qci) : line);
        const pugi::xml_node areas = XmlWriter::add(element, form.is_lte ? "mbms-service-areas" : "mbs-service-areas");
        for (const uint32_t code : announcement.areas) {
            XmlWriter::add(areas, form.is_lte ? "mbms-service-area-id" : "mbs-service-area-id",
                           fmt::format("{:0{}x}", code, form.is_lte ? 4 : 6));
        }
        if (multicast) XmlWriter::add(element, "report-ue-session-join-notification", "true");
        if (form.is_lte) XmlWriter::add(element, "GPMS", line);
    }
    if (!form.is_lte) XmlWriter::add(element, "multicast-mbs-session-related-info");
    std::vector<Part> parts{{form.type, xml.text()}};
    if (announcement.subchannel) parts.push_back({sdp_type, sdp_for(*announcement.subchannel), true});
    parts.push_back(info_part(user, form.service));
    return parts;
}

Part to_part(const ListeningReport& report) {
    const Form& form = form_for(report.is_lte, Service::mcptt);
    const XmlWriter xml(form.name_space, form.root);
    const pugi::xml_node element =
        XmlWriter::add(xml.root, report.is_join ? "ue-session-join-notification" : form.status());
    if (report.is_join) {
        XmlWriter::add(element, "mbs-multicast-joining-status",
                       report.listening ? "ue-session-join" : "ue-session-leave");
    } else {
        XmlWriter::add(element, form.status(), report.listening ? "listening" : "not-listening");
        if (!report.is_lte) XmlWriter::add(element, "unicast-listening-status", "listening");
        XmlWriter::add(element, "general-purpose", "true");
    }
    for (const std::string& tmgi : report.tmgis) XmlWriter::add(element, form.id(), tmgi);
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
            announcement.tmgi = parse_tmgi(xml.texts(element, form.id(), 1, 1).front());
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
                 xml.all(xml.root(), is_join ? "ue-session-join-notification" : form.status(), 0, most_per_body))
                found.push_back(read_report(xml, form, element, is_join));
        }
        const char* suspension = form.is_lte ? "mbms-suspension-status" : "mbs-session-de-announcement-status";
        for (const pugi::xml_node& element : xml.all(xml.root(), suspension, 0, most_per_body))
            found.push_back(read_suspension(xml, form, element, suspension));
        if (found.size() == before) throw Error("the body has no <{}>", form.status());
    });
    return found;
}

}  // namespace iops::sip

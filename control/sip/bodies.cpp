#include "control/sip/bodies.hpp"

#include "control/registry/records.hpp"
#include "control/sip/xml.hpp"

namespace iops::sip {
namespace {

constexpr const char* our_namespace = "urn:iops-forwarder:1";

bool parse_boolean(std::string_view text) {
    if (text != "true" && text != "false" && text != "1" && text != "0")
        throw Error("{} is neither true nor false", quote(text));
    return text == "true" || text == "1";
}

std::vector<Ip> addresses_under(const XmlReader& xml, const pugi::xml_node& parent, size_t least) {
    std::vector<Ip> addresses;
    for (const std::string& text : xml.texts(parent, "address", least, max_user_addresses))
        addresses.push_back(Ip::parse(text));
    return addresses;
}

std::optional<Ip> address_attribute(const pugi::xml_node& element) {
    const std::string address = XmlReader::attribute(element, "address");
    return address.empty() ? std::nullopt : std::optional(Ip::parse(address));
}

std::string user_of(const XmlReader& xml) {
    return xml.texts(xml.root(), "user", 1, 1).front();
}

std::vector<Connectivity::Item> read_items(const XmlReader& xml, std::string_view name) {
    std::vector<Connectivity::Item> items;
    for (const pugi::xml_node& element : xml.all(xml.root(), name, 0, max_watched)) {
        const std::string others = XmlReader::attribute(element, "others");
        items.push_back({XmlReader::attribute(element, "id"), XmlReader::attribute(element, "status"),
                         XmlReader::attribute(element, "reason"), addresses_under(xml, element, 0),
                         others.empty() ? std::nullopt : std::optional(parse_number(others, 0, UINT32_MAX, "others"))});
    }
    return items;
}

void write_items(const XmlWriter& xml, const char* name, const std::vector<Connectivity::Item>& items) {
    for (const Connectivity::Item& item : items) {
        const pugi::xml_node element = XmlWriter::add(xml.root, name);
        XmlWriter::set(element, "id", item.id);
        XmlWriter::set(element, "status", item.status);
        XmlWriter::set(element, "reason", item.reason);
        if (item.others) XmlWriter::set(element, "others", std::to_string(*item.others));
        for (const Ip& address : item.addresses) XmlWriter::add(element, "address", address.text());
    }
}

}  // namespace

DiscoveryRequest read_discovery(std::string_view text) {
    const XmlReader xml(text, our_namespace, "discovery");
    const pugi::xml_node user = xml.all(xml.root(), "user", 1, 1).front();
    const std::string service = lower(XmlReader::attribute(user, "service"));
    DiscoveryRequest request;
    request.user = XmlReader::text(user);
    request.service = service.empty() ? Service::mcptt : parse_service(service);
    if (request.service == Service::any) throw Error("the service must be mcptt or mcdata");
    request.addresses = addresses_under(xml, xml.root(), 1);
    for (const pugi::xml_node& group : xml.all(xml.root(), "group", 0, max_user_groups)) {
        DiscoveryRequest::GroupClaim& claim = request.groups.emplace_back();
        claim.id = XmlReader::text(group);
        try {
            claim.address = address_attribute(group);
        } catch (const Error&) {
            claim.has_bad_address = true;
        }
    }
    for (const pugi::xml_node& share : xml.all(xml.root(), "share", 0, 1)) {
        request.available =
            share.attribute("available").empty() || parse_boolean(XmlReader::attribute(share, "available"));
        request.shared_with = xml.texts(share, "with", 0, max_share_list);
    }
    for (const std::string& priority : xml.texts(xml.root(), "priority", 0, 1))
        request.priority = parse_priority(priority);
    return request;
}

std::string to_xml(const DiscoveryRequest& request) {
    const XmlWriter xml(our_namespace, "discovery");
    XmlWriter::set(XmlWriter::add(xml.root, "user", request.user), "service", name(request.service));
    for (const Ip& address : request.addresses) XmlWriter::add(xml.root, "address", address.text());
    for (const DiscoveryRequest::GroupClaim& group : request.groups)
        XmlWriter::set(XmlWriter::add(xml.root, "group", group.id), "address",
                       group.address ? group.address->text() : "");
    if (request.available) {
        const pugi::xml_node share = XmlWriter::add(xml.root, "share");
        XmlWriter::set(share, "available", *request.available ? "true" : "false");
        for (const std::string& other : request.shared_with) XmlWriter::add(share, "with", other);
    }
    XmlWriter::add(xml.root, "priority", name(request.priority));
    return xml.text();
}

DiscoveryResponse read_discovery_response(std::string_view text) {
    const XmlReader xml(text, our_namespace, "discovery-response");
    std::vector<GroupStatus> groups;
    for (const pugi::xml_node& group : xml.all(xml.root(), "group", 0, max_user_groups))
        groups.push_back(
            {XmlReader::attribute(group, "id"), XmlReader::attribute(group, "reason"), address_attribute(group)});
    return {user_of(xml), xml.texts(xml.root(), "status", 1, 1).front(),
            static_cast<uint32_t>(
                parse_number(xml.texts(xml.root(), "periodicity", 1, 1).front(), 0, UINT32_MAX, "the periodicity")),
            groups};
}

std::string to_xml(const DiscoveryResponse& response) {
    const XmlWriter xml(our_namespace, "discovery-response");
    XmlWriter::add(xml.root, "user", response.user);
    XmlWriter::add(xml.root, "status", response.status);
    XmlWriter::add(xml.root, "periodicity", std::to_string(response.periodicity));
    for (const GroupStatus& group : response.groups) {
        const pugi::xml_node element = XmlWriter::add(xml.root, "group");
        XmlWriter::set(element, "id", group.id);
        XmlWriter::set(element, "status", group.reason.empty() ? "active" : "refused");
        XmlWriter::set(element, "reason", group.reason);
        XmlWriter::set(element, "address", group.address ? group.address->text() : "");
    }
    return xml.text();
}

SubscribeRequest read_subscribe(std::string_view text) {
    const XmlReader xml(text, our_namespace, "subscribe");
    SubscribeRequest request{user_of(xml), xml.texts(xml.root(), "peer", 0, max_watched),
                             xml.texts(xml.root(), "group", 0, max_watched)};
    const size_t count = request.peers.size() + request.groups.size();
    if (count == 0 || count > max_watched) throw Error("a subscription has 1 to {} peers and groups", max_watched);
    return request;
}

std::string to_xml(const SubscribeRequest& request) {
    const XmlWriter xml(our_namespace, "subscribe");
    XmlWriter::add(xml.root, "user", request.user);
    for (const std::string& peer : request.peers) XmlWriter::add(xml.root, "peer", peer);
    for (const std::string& group : request.groups) XmlWriter::add(xml.root, "group", group);
    return xml.text();
}

Connectivity read_connectivity(std::string_view text) {
    const XmlReader xml(text, our_namespace, "connectivity");
    return {user_of(xml), read_items(xml, "peer"), read_items(xml, "group")};
}

std::string to_xml(const Connectivity& connectivity) {
    const XmlWriter xml(our_namespace, "connectivity");
    XmlWriter::add(xml.root, "user", connectivity.user);
    write_items(xml, "peer", connectivity.peers);
    write_items(xml, "group", connectivity.groups);
    return xml.text();
}

}  // namespace iops::sip

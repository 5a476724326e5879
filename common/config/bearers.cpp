#include "common/config/bearers.hpp"

#include <algorithm>

#include "common/config/config.hpp"
#include "common/config/section.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

constexpr std::array<std::string_view, 3> kind_names{"lte", "5g-broadcast", "5g-multicast"};

void read_bit_rate(Section& section, uint64_t& rate) {
    section.text("bit_rate", [&](const std::string& text) {
        rate = parse_rate(text);
        if (rate == 0 || rate > max_requested_rate) throw Error("give a rate from 8kbit to 4gbit");
    });
}

void read_bearers(Section section, Config& config) {
    BearerConfig& bearers = config.bearers;
    const bool has_v4 = std::any_of(config.pools.ue.begin(), config.pools.ue.end(),
                                    [](const Prefix& pool) { return pool.address.is_v4(); });
    bearers.subchannel = Endpoint::parse(has_v4 ? "239.255.0.180:40010" : "[ff05::180]:40010");
    section.text("subchannel", [&](const std::string& text) {
        bearers.subchannel = Endpoint::parse(text);
        if (!bearers.subchannel.address.is_group()) throw Error("{} is not a multicast address and port", quote(text));
    });
    section.number("media_port", 1, UINT16_MAX, [&](uint64_t n) { bearers.media_port = static_cast<uint16_t>(n); });
    section.number("floor_port", 1, UINT16_MAX, [&](uint64_t n) { bearers.floor_port = static_cast<uint16_t>(n); });
    section.number("qci", 1, 254, [&](uint64_t n) { bearers.qci = static_cast<uint32_t>(n); });
    read_bit_rate(section, bearers.bit_rate);
    section.text("timeout", [&](const std::string& text) { bearers.timeout = parse_period(text); });
    section.text("heartbeat", [&](const std::string& text) { bearers.heartbeat = parse_period(text); });
    section.settings(config.tuning);
    section.refuse_unknown_keys();
}

void read_arp(Section section, BearerConfig& bearers) {
    for (const Priority priority : by_urgency) {
        section.number(std::string(key(priority)), 1, 15,
                       [&](uint64_t n) { bearers.arp[index(priority)] = static_cast<uint32_t>(n); });
    }
    section.refuse_unknown_keys();
}

/// The realm is by default what follows the identity's first dot.
void read_name(Section& section, DiameterName& name) {
    section.domain("identity", name.identity);
    name.realm = name.identity.substr(name.identity.find('.') + 1);
    section.domain("realm", name.realm);
}

DiameterPeer read_peer(Section& section, const DiameterName& own) {
    DiameterPeer peer;
    section.text("peer", [&](const std::string& text) { peer.address = Endpoint::parse(text); });
    read_name(section, peer);
    section.refuse_unknown_keys();
    if (peer.address.address.is_unspecified() || peer.address.address.is_multicast())
        throw section.error("peer", "give the peer's address, like \"10.201.0.9:3868\"");
    if (peer.identity.empty() || lower(peer.identity) == lower(own.identity))
        throw section.error("identity", "give the peer's own Diameter identity, as in its Origin-Host");
    return peer;
}

void read_policy(Section& section, BroadcastPolicy& policy) {
    std::vector<uint32_t> areas;
    section.numbers("areas", max_areas, [&](uint64_t code) {
        const uint32_t highest = highest_area(policy.dynamic_kind);
        if (code > highest) throw Error("an area code is from 0 to {}", highest);
        areas.push_back(static_cast<uint32_t>(code));
    });
    if (!areas.empty()) policy.areas = areas;
    section.number("dynamic_members", 0, 16384, [&](uint64_t n) { policy.dynamic_members = static_cast<uint32_t>(n); });
}

std::optional<Ip> address_in(std::string_view url) {
    std::string_view host = url.substr(url.find("//") + 2);
    host = host.starts_with('[') ? host.substr(1, host.find(']') - 1) : host.substr(0, host.find_first_of(":/"));
    try {
        return Ip::parse(host);
    } catch (const Error&) {
        return std::nullopt;  // a name
    }
}

Slice parse_slice(std::string_view text) {
    const size_t dash = text.find('-');
    const std::string differentiator(dash != std::string::npos ? text.substr(dash + 1) : "");
    if (dash != std::string::npos && (differentiator.size() != 6 ||
                                      lower(differentiator).find_first_not_of("0123456789abcdef") != std::string::npos))
        throw Error("{} is not a slice like \"1\" or \"1-00000a\"", quote(text));
    return {static_cast<uint32_t>(parse_number(text.substr(0, dash), 0, 255, "a slice's type")), differentiator};
}

/// Reads the last of a section's keys.
SbiPeer read_sbi_peer(Section& section, std::string_view title) {
    SbiPeer peer;
    section.text("url", [&](std::string text) {
        while (text.ends_with('/')) text.pop_back();
        if (!text.starts_with("http://") || text.size() > 255 || printable(text) != text ||
            text.find_first_of(" ?#@") != std::string::npos) {
            throw Error("{} is not a URL like \"http://10.201.0.9:7777\"", quote(text));
        }
        peer.url = text;
        peer.address = address_in(text);
    });
    section.domain("dnn", peer.dnn);
    section.text("snssai", [&](const std::string& text) { peer.slice = parse_slice(text); });
    section.refuse_unknown_keys();
    if (peer.url.empty())
        throw section.error("url", fmt::format("give the {}'s, like \"http://10.201.0.9:7777\"", title));
    return peer;
}

void read_mbsmf(Section section, BearerConfig& bearers) {
    if (!section.present()) return;
    read_policy(section, bearers.nr);
    section.text("dynamic_kind", [&](const std::string& text) {
        bearers.nr.dynamic_kind = parse_bearer_kind(text);
        if (bearers.nr.dynamic_kind == BearerKind::lte) throw Error("choose 5g-broadcast or 5g-multicast");
    });
    bearers.mbsmf = read_sbi_peer(section, "MB-SMF");
}

void read_user_qos(Section& section, BearerConfig& bearers) {
    constexpr size_t most_ports = 8;
    read_bit_rate(section, bearers.user_bit_rate);
    section.numbers("ports", most_ports, [&](uint64_t port) {
        if (port == 0 || port > UINT16_MAX) throw Error("a port is from 1 to {}", UINT16_MAX);
        bearers.user_ports.push_back(static_cast<uint16_t>(port));
    });
    if (bearers.user_ports.empty()) bearers.user_ports = {bearers.media_port, bearers.floor_port};
}

void read_n5(Section section, BearerConfig& bearers) {
    if (!section.present()) return;
    if (bearers.pcrf) throw section.error("url", "[rx] and [n5] do the same job; keep the one that your core has");
    read_user_qos(section, bearers);
    section.text("qos_reference", [&](const std::string& text) {
        if (text.size() > 64 || printable(text) != text) throw Error("give up to 64 bytes of printable text");
        bearers.qos_reference = text;
    });
    bearers.pcf = read_sbi_peer(section, "PCF");
    if (!bearers.pcf.address && (!bearers.sbi.address || bearers.sbi.callers.empty()))
        throw section.error("url", "give the PCF's address, or with a name also give sbi.listen and sbi.peers");
}

void read_sbi(Section section, SbiConfig& sbi) {
    constexpr size_t most_callers = 16;
    section.text("listen", [&](const std::string& text) {
        const Endpoint endpoint = Endpoint::parse(text);
        if (endpoint.address.is_multicast()) throw Error("give an address of this host");
        if (!endpoint.address.is_unspecified()) sbi.address = endpoint.address;
        sbi.port = endpoint.port;
    });
    section.texts("peers", most_callers, [&](const std::string& text) { sbi.callers.push_back(Ip::parse(text)); });
    section.refuse_unknown_keys();
}

}  // namespace

std::string_view name(BearerKind kind) {
    return kind_names[static_cast<size_t>(kind)];
}

BearerKind parse_bearer_kind(std::string_view text) {
    return parse_choice<BearerKind>(text, kind_names, "a kind of bearer");
}

void read_bearer_config(Section& root, Config& config) {
    BearerConfig& bearers = config.bearers;
    read_bearers(root.section("bearers"), config);
    read_arp(root.section("arp"), bearers);

    Section diameter = root.section("diameter");
    bearers.diameter.identity = "forwarder." + config.sip.realm;
    read_name(diameter, bearers.diameter);
    diameter.refuse_unknown_keys();

    if (Section mb2c = root.section("mb2c"); mb2c.present()) {
        read_policy(mb2c, bearers.lte);
        bearers.bmsc = read_peer(mb2c, bearers.diameter);
    }
    read_mbsmf(root.section("mbsmf"), bearers);
    if (Section rx = root.section("rx"); rx.present()) {
        read_user_qos(rx, bearers);
        bearers.pcrf = read_peer(rx, bearers.diameter);
        if (bearers.bmsc && lower(bearers.bmsc->identity) == lower(bearers.pcrf->identity))
            throw rx.error("identity", "is the BM-SC's; each peer needs its own");
    }
    read_sbi(root.section("sbi"), bearers.sbi);
    read_n5(root.section("n5"), bearers);
    for (const SbiPeer* peer : {&bearers.mbsmf, &bearers.pcf}) {
        if (!peer->address) continue;
        bearers.sbi.callers.push_back(*peer->address);
        // Open5GS listens at 127.0.0.13 and the like, and calls from the address that the kernel picks.
        if (peer->address->is_v4() && peer->address->is_loopback())
            bearers.sbi.callers.push_back(Ip::parse("127.0.0.1"));
    }
}

}  // namespace iops

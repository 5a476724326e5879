#include "common/config/config.hpp"

#include <net/if.h>
#include <sched.h>
#include <sys/un.h>

#include <algorithm>
#include <filesystem>
#include <sstream>

#include "common/config/section.hpp"
#include "common/digest.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

constexpr size_t max_config_bytes = 1 << 20;
constexpr uint64_t mebibyte = 1 << 20;

std::optional<Ip> map_between(const std::vector<Prefix>& from, const std::vector<Prefix>& to, const Ip& address) {
    for (size_t i = 0; i < std::min(from.size(), to.size()); i++) {
        if (from[i].contains(address)) return to[i].graft(address);
    }
    return std::nullopt;
}

void read_dataplane(Section section, Config& config) {
    section.numbers("cores", max_workers, [&](uint64_t core) {
        if (core >= CPU_SETSIZE) throw Error("there is no core {}", core);
        if (std::count(config.cores.begin(), config.cores.end(), core) != 0)
            throw Error("core {} is named twice", core);
        config.cores.push_back(static_cast<unsigned>(core));
    });
    section.number("max_users", 1, 2'000'000, [&](uint64_t n) { config.max_users = static_cast<uint32_t>(n); });
    config.max_groups = std::max(1024U, config.max_users / 8);
    section.number("max_groups", 1, 1'000'000, [&](uint64_t n) { config.max_groups = static_cast<uint32_t>(n); });
    config.group_memory = std::max(4 * mebibyte, uint64_t{config.max_users} * 64);
    section.number("group_memory_mb", 1, 16384, [&](uint64_t n) { config.group_memory = n * mebibyte; });
    section.number("queue_capacity", 64, 32768, [&](uint64_t n) {
        config.tuning.queue_capacity = static_cast<uint32_t>(n);
        for (ClassTuning& each : config.tuning.classes) each.queue_limit = config.tuning.queue_capacity;
    });
    section.text("simd", [&](const std::string& text) {
        if (text != "auto" && text != "portable" && text != "sse4" && text != "avx2" && text != "avx512" &&
            text != "neon") {
            throw Error("choose auto, portable, sse4, avx2, avx512 or neon, not {}", quote(text));
        }
        config.simd = text;
    });
    section.settings(config.tuning);
    section.refuse_unknown_keys();
}

void read_interface_name(Section& section, const std::string& key, std::string& name) {
    section.text(key, [&](const std::string& text) { name = require_interface_name(text); });
}

Mac parse_unicast_mac(std::string_view text) {
    const Mac mac = Mac::parse(text);
    if ((mac.bytes[0] & 1U) != 0 || mac == Mac{}) throw Error("{} is not a unicast MAC address", quote(text));
    return mac;
}

Ip require_unicast(const Ip& address) {
    if (address.is_multicast() || address.is_unspecified()) throw Error("{} is not a unicast address", address.text());
    return address;
}

PortConfig read_port(Section& section, Tuning& tuning) {
    PortConfig port;
    read_interface_name(section, "interface", port.interface);
    read_interface_name(section, "host_tap", port.host_tap);
    section.text("device", port.device);
    section.texts("addresses", 8, [&](const auto& text) {
        port.addresses.push_back(Prefix::parse(text));
        require_unicast(port.addresses.back().address);
    });
    section.texts("gateways", 2, [&](const auto& text) {
        port.gateways.push_back(require_unicast(Ip::parse(text)));
        if (port.gateways.size() == 2 && port.gateways[0].family() == port.gateways[1].family()) {
            throw Error("give at most one gateway for IPv4 and one for IPv6");
        }
    });
    section.text("mac", [&](const auto& text) { port.mac = parse_unicast_mac(text); });
    section.text("gateway_mac", [&](const auto& text) { port.gateway_mac = parse_unicast_mac(text); });
    section.number("mtu", 1280, max_mtu, [&](uint64_t n) { port.mtu = static_cast<unsigned>(n); });
    section.number("vlan", 1, 4094, [&](uint64_t n) { port.vlan = static_cast<uint16_t>(n); });
    section.number("queues", 1, max_workers, [&](uint64_t n) { port.queues = static_cast<unsigned>(n); });
    section.flag("checksum_offload", port.checksum_offload);
    section.settings(tuning);
    return port;
}

void check_port(const Section& section, const PortConfig& port) {
    section.refuse_unknown_keys();
    if (!port.interface.empty()) {
        for (const char* key : {"device", "addresses", "mac", "host_tap", "queues"}) {
            if (section.has(key)) {
                throw section.error(key,
                                    "does not go with interface, whose addresses, MAC and queues are the kernel's");
            }
        }
    } else if (!port.device.empty() && port.host_tap.empty() && !port.gateway_mac) {
        throw section.error("device", "needs gateway_mac, or a host_tap through which the kernel can find the gateway");
    }
}

void read_pools(Section& section, Pools& pools) {
    section.number("ipv6_prefix_length", 0, UINT32_MAX, [&](uint64_t length) {
        if (length != 64 && length != 128) throw Error("choose 64, as cores hand out, or 128 for single addresses");
        pools.ipv6_owner = static_cast<Ipv6Owner>(length);
    });
    std::vector<Prefix> all;
    const auto add = [&](std::vector<Prefix>& list, const std::string& text) {
        const Prefix pool = Prefix::parse(text).subnet();
        if (pool.length > static_cast<unsigned>(pools.ipv6_owner))
            throw Error("{} is smaller than the /64 that ipv6_prefix_length gives each handset", text);
        if (pool.overlaps(Prefix::parse("224.0.0.0/3")) || pool.overlaps(Prefix::parse("fe00::/7"))) {
            throw Error("{} includes multicast, broadcast or link-local addresses", text);
        }
        for (const Prefix& other : all) {
            if (other.overlaps(pool)) throw Error("{} overlaps {}", text, other.text());
        }
        all.push_back(pool);
        list.push_back(pool);
    };
    section.texts("ue_pools", max_pools, [&](const auto& text) { add(pools.ue, text); });
    if (pools.ue.empty()) {
        for (const char* text : {"10.45.0.0/16", "fd00:45::/48"}) add(pools.ue, text);
    }
    section.texts("application_pools", max_pools, [&](const auto& text) { add(pools.application, text); });
    const auto same_size = [](const Prefix& a, const Prefix& b) {
        return a.length == b.length && a.address.family() == b.address.family();
    };
    if (!pools.application.empty() &&
        !std::equal(pools.ue.begin(), pools.ue.end(), pools.application.begin(), pools.application.end(), same_size)) {
        throw section.error("application_pools",
                            "give one for each of ue_pools, in order, of the same family and size");
    }
}

void read_attach(Section& sgi, Config& config) {
    sgi.texts("attach", max_tuns, [&](const std::string& name) {
        if (std::ranges::count(config.attach, name) != 0) throw Error("{} is named twice", name);
        config.attach.push_back(require_interface_name(name));
    });
    if (config.attach.empty()) return;
    for (const char* key : {"device", "addresses", "mac", "host_tap", "queues", "gateways", "gateway_mac", "vlan"}) {
        if (sgi.has(key)) throw sgi.error(key, "does not go with attach, which makes its own link to the core");
    }
    std::string& link = config.sgi.interface;
    if (link.empty()) link = "iops0";
    if (core_end_of(link).size() >= IFNAMSIZ || std::ranges::count(config.attach, link) != 0) {
        throw sgi.error("interface",
                        "with attach, this names a new link: choose 10 characters at most, like \"iops0\"");
    }
}

void read_ports(Section& root, Config& config) {
    Section sgi = root.section("sgi");
    config.sgi = read_port(sgi, config.tuning);
    read_pools(sgi, config.pools);
    read_attach(sgi, config);
    check_port(sgi, config.sgi);
    for (const Prefix& own : config.sgi.addresses) {
        if (any_contains(config.pools.all(), own.address)) {
            throw sgi.error("addresses",
                            own.address.text() + " lies in a pool, so the kernel would never get its packets");
        }
    }

    Section mb2u = root.section("mb2u");
    if (!mb2u.present()) return;
    config.mb2u = read_port(mb2u, config.tuning);
    check_port(mb2u, *config.mb2u);
    if (config.mb2u->interface.empty() && config.mb2u->device.empty()) {
        throw mb2u.error("interface", "give an interface or a device");
    }
    if (config.mb2u->interface == config.sgi.interface && config.mb2u->device == config.sgi.device) {
        throw mb2u.error(mb2u.has("device") ? "device" : "interface",
                         "is the port of [sgi]; leave [mb2u] out to share it");
    }
}

void read_sip(Section section, SipConfig& sip) {
    if (!section.present()) return;
    section.texts("listen", 8, [&](const auto& text) { sip.listen.push_back(Endpoint::parse(text)); });
    section.texts("tls_listen", 8, [&](const auto& text) { sip.tls_listen.push_back(Endpoint::parse(text)); });
    section.text("tls_dir", sip.tls_dir);
    section.domain("realm", sip.realm);
    section.number("min_expires", 1, 86400, [&](uint64_t n) { sip.min_expires = static_cast<uint32_t>(n); });
    sip.max_expires = std::max(sip.max_expires, sip.min_expires);
    section.number("max_expires", sip.min_expires, 86400,
                   [&](uint64_t n) { sip.max_expires = static_cast<uint32_t>(n); });
    section.number("max_backlog", 1, 100'000, [&](uint64_t n) { sip.max_backlog = static_cast<uint32_t>(n); });
    section.flag("learn_groups", sip.learn_groups);
    if (section.has("digests")) sip.digests.clear();
    section.texts("digests", digest_names.size(), [&](const auto& text) {
        sip.digests.push_back(parse_choice<DigestAlgorithm>(text, digest_names, "a digest algorithm"));
    });
    if (sip.digests.empty()) throw section.error("digests", "name MD5, SHA-256 or both");
    section.refuse_unknown_keys();
    if (!sip.tls_listen.empty() && sip.tls_dir.empty())
        throw section.error("tls_listen", "needs tls_dir, the folder that holds agent.pem");
    if (!sip.is_on()) sip.listen = {Endpoint::parse("0.0.0.0:5060"), Endpoint::parse("[::]:5060")};
}

void read_metrics(Section section, Config& config) {
    config.metrics = Endpoint::parse("127.0.0.1:9464");
    section.text("listen", [&](const std::string& text) {
        config.metrics = text == "off" ? std::nullopt : std::optional(Endpoint::parse(text));
        config.metrics_chosen = true;
    });
    section.refuse_unknown_keys();
}

void read_standby(Section section, Config& config) {
    if (!section.present()) return;
    StandbyConfig& standby = config.standby.emplace();
    section.text("listen", [&](const std::string& text) { standby.listen = Endpoint::parse(text); });
    section.text("peer", [&](const std::string& text) {
        standby.peer = Endpoint::parse(text);
        require_unicast(standby.peer.address);
        if (standby.peer == standby.listen) throw Error("is this box; give the other box's standby.listen");
    });
    section.text("key_file", standby.key_file);
    section.refuse_unknown_keys();
    for (const char* key : {"listen", "peer", "key_file"}) {
        if (!section.has(key)) throw section.error(key, "is missing; a pair needs listen, peer and key_file");
    }
}

void read_web(Section section, Config& config) {
    if (!section.present()) return;
    WebConfig& web = config.web.emplace();
    web.listen = Endpoint::parse("127.0.0.1:9465");
    section.text("listen", [&](const std::string& text) { web.listen = Endpoint::parse(text); });
    section.text("certificate_file", web.certificate_file);
    section.text("key_file", web.key_file);
    section.text("password_file", web.password_file);
    section.texts("hosts", 16, [&](const std::string& name) { web.hosts.push_back(lower(name)); });
    section.refuse_unknown_keys();
    if (web.certificate_file.empty() != web.key_file.empty())
        throw section.error(web.key_file.empty() ? "certificate_file" : "key_file",
                            "certificate_file and key_file go together");
    if (!web.listen.address.is_loopback() && (web.key_file.empty() || web.password_file.empty()))
        throw section.error("listen",
                            "off loopback the page needs TLS and a password; add certificate_file, key_file and "
                            "password_file");
}

void flatten(const toml::table& table, const std::string& prefix, ConfigValues& values) {
    for (const auto& [key, node] : table) {
        const std::string name = prefix + std::string(key.str());
        std::ostringstream text;
        if (!node.is_table()) text << toml::json_formatter(node);
        values[name] = node.is_table() ? "{}" : text.str();
        if (node.is_table()) flatten(*node.as_table(), name + ".", values);
    }
}

/// toml++ has several ways to say that it cannot read a bare word.
std::string explain_syntax(const toml::parse_error& error, const std::string& text) {
    std::istringstream lines(text);
    std::string line;
    for (toml::source_index number = 0; number < error.source().begin.line; number++) std::getline(lines, line);
    const size_t equals = line.find('=');
    const std::string_view value =
        equals < line.find('#') ? trim(std::string_view(line).substr(equals + 1, line.find('#') - equals - 1)) : "";
    std::string description = printable(error.description());
    if (value.find("\u201c") != std::string::npos || value.find("\u2018") != std::string::npos)
        return "the quotes are curly; write \" in their place";
    if (value.empty() || value.find_first_of("\"'") != std::string::npos ||
        description.find("redefine") != std::string::npos)
        return description;
    if (value.starts_with('[')) return description + "; if the list holds text, its quotes are missing";
    return fmt::format("the quotes are missing; write {} = {}", printable(trim(line.substr(0, equals))),
                       double_quoted(printable(value)));
}

}  // namespace

std::string read_secret(const std::string& path, std::string_view key, size_t least) {
    constexpr size_t longest = 64 << 10;
    try {
        std::string secret(trim(decode_text(read_file(path, longest))));
        if (secret.size() < least)
            throw Error("{} has {} characters, and needs {} or more", path, secret.size(), least);
        return secret;
    } catch (const Error& error) {
        throw Error("{}: {}", key, error.what());
    }
}

const std::string& require_interface_name(const std::string& text) {
    if (text.empty() || text.size() >= IFNAMSIZ || text.find_first_of("/ ,=:%") != std::string::npos ||
        printable(text) != text) {
        throw Error("{} is not an interface name", quote(text));
    }
    return text;
}

std::vector<Prefix> Pools::all() const {
    std::vector<Prefix> both = ue;
    both.insert(both.end(), application.begin(), application.end());
    return both;
}

std::optional<Ip> Pools::to_application(const Ip& address) const {
    return map_between(ue, application, address);
}

std::optional<Ip> Pools::to_ue(const Ip& address) const {
    return map_between(application, ue, address);
}

Config parse_config(const std::string& bytes, const std::string& path) {
    toml::table document;
    const std::string text = decode_text(bytes);
    try {
        document = toml::parse(text);
    } catch (const toml::parse_error& error) {
        throw Error("{}:{}: {}", path, error.source().begin.line, explain_syntax(error, text));
    }
    Config config;
    config.path = std::filesystem::absolute(path).string();
    std::ostringstream values;
    values << toml::json_formatter(document);
    config.digest = fingerprint(values.str());
    Section root(&document, "", path);
    root.text("run_dir", config.run_dir);
    root.text("state_dir", config.state_dir);
    if (config.dataplane_socket().size() >= sizeof(sockaddr_un::sun_path)) {
        throw root.error("run_dir", "is too long for a socket's path; the limit is 92 bytes");
    }
    read_dataplane(root.section("dataplane"), config);
    read_ports(root, config);
    for (const char* table : {"dscp", "queue_limit", "max_age"}) {
        Section section = root.section(table);
        section.settings(config.tuning);
        section.refuse_unknown_keys();
    }
    read_sip(root.section("sip"), config.sip);
    read_bearer_config(root, config);
    read_metrics(root.section("metrics"), config);
    read_standby(root.section("standby"), config);
    read_web(root.section("web"), config);
    root.refuse_unknown_keys();
    flatten(document, "", config.values);
    return config;
}

Config load_config(const std::string& path) {
    return parse_config(read_file(path, max_config_bytes), path);
}

void require_ports(const Config& config) {
    if (config.sgi.interface.empty() && config.sgi.device.empty()) {
        throw Error(
            R"({}: [sgi] names no port; add attach = ["ogstun"], interface = "eth1" or device = "0000:3b:00.0")",
            config.path);
    }
}

}  // namespace iops

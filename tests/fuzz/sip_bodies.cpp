// Fuzzes our reading of SIP bodies, and the registry's handling of what is read. A refusal must change nothing, and
// what we write from a body must read back the same.
#include "common/error.hpp"
#include "control/api/methods.hpp"
#include "control/sip/directory.hpp"

namespace iops::test {
namespace {

template <class Read>
auto read_and_echo(Read read, std::string_view xml) -> std::optional<decltype(read(xml))> {
    std::optional<decltype(read(xml))> body;
    try {
        body = read(xml);
    } catch (const Error&) {
        return std::nullopt;
    }
    if (sip::to_xml(read(sip::to_xml(*body))) != sip::to_xml(*body)) throw Error("it does not read back");
    return body;
}

}  // namespace
}  // namespace iops::test

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace iops;
    static const Config config = parse_config("", "fuzz.toml");
    const std::string_view xml(reinterpret_cast<const char*>(data), size);
    Registry registry(config);
    const auto call = [&](const char* method, const Json& params) {
        return find_method(method)->run(registry, params);
    };
    call("account.add", {{"id", "alice"}, {"password", "x"}, {"service_ids", "sip:alice@x"}, {"allow_priority", true}});
    call("user.add", {{"id", "sip:bob@x"}, {"addresses", "10.45.0.3"}});
    registry.settle();

    if (const auto request = test::read_and_echo(sip::read_discovery, xml)) {
        const Published published =
            publish(registry, {request, "", {"alice", Ip::parse("10.45.0.3"), "sip:10.45.0.3", 60}, "tag", 1});
        if (published.refusal && !registry.journal().empty()) throw Error("a refusal has changed something");
        sip::read_discovery_response(sip::to_xml(sip::DiscoveryResponse{"user", "discovered", 60, published.groups}));
    }
    if (const auto request = test::read_and_echo(sip::read_subscribe, xml)) {
        sip::read_connectivity(sip::to_xml(sip::Directory(registry).view(registry.get<User>("sip:bob@x"), *request)));
    }
    return 0;
}

// Random sites and packets through the real registry, table and pipeline, against a plain model of the rules.
#include <rapidcheck.h>

#include <set>

#include "tests/unit/rig_test.hpp"

namespace iops::test {
namespace {

unsigned below(unsigned limit) {
    return *rc::gen::resize(100, rc::gen::inRange(0U, limit));
}
bool one_in(unsigned chances) {
    return below(chances) == chances - 1;
}
Ip any_user_address(bool v4) {
    return nth(ip(v4 ? "10.45.0.1" : "fd00:45::1"), below(6));
}
Ip group_address(bool v4, unsigned number) {
    return nth(ip(v4 ? "239.1.0.1" : "ff05::1"), number);
}

struct Model {
    struct Member {
        std::set<Ip> addresses;
        std::set<std::string> groups;
        std::set<std::string> listening;
        Priority priority;
    };
    struct Talkgroup {
        std::string delivery;
        std::set<std::string> bearers;
    };
    struct Outcome {
        std::vector<Packet> sent{};
        std::string drop{};
    };

    std::map<std::string, Member> users;
    std::map<std::string, Talkgroup> groups;  ///< by their number, which also gives their two addresses
    const std::map<std::string, Endpoint> bearers{{"lte", Endpoint::parse("10.201.0.9:5000")},
                                                  {"nr", Endpoint::parse("[fd00:201::9]:6000")}};

    static uint8_t dscp(Priority priority) { return std::array<uint8_t, 3>{34, 40, 46}.at(index(priority)); }

    [[nodiscard]] std::optional<Priority> class_of(const Ip& address) const {
        std::optional<Priority> highest;
        for (const auto& [id, user] : users) {
            if (user.addresses.contains(address) && (!highest || user.priority > *highest)) highest = user.priority;
        }
        return highest;
    }

    [[nodiscard]] Outcome expect(const Packet& packet) const {
        const std::optional<Priority> sender = class_of(packet.source);
        if (!sender) return {.drop = "unknown_source"};
        if (packet.destination.is_multicast())
            return expect_group(packet, std::to_string(packet.destination.bytes().back() - 1));
        const std::optional<Priority> receiver = class_of(packet.destination);
        if (!receiver) return {.drop = "unknown_destination"};
        if (packet.ttl <= 1) return {.drop = "ttl_expired"};
        return {.sent = {packet.routed(dscp(std::max(*sender, *receiver)))}};
    }

    [[nodiscard]] Outcome expect_group(const Packet& packet, const std::string& id) const {
        if (!groups.contains(id)) return {.drop = "unknown_group"};
        const Talkgroup& group = groups.at(id);
        std::set<Ip> members;
        std::set<Ip> listeners;
        std::set<std::string> heard;
        Priority priority = Priority::normal;
        for (const auto& [user_id, user] : users) {
            if (!user.groups.contains(id)) continue;
            members.insert(user.addresses.begin(), user.addresses.end());
            for (const std::string& bearer : user.listening) {
                if (!group.bearers.contains(bearer)) continue;
                heard.insert(bearer);
                listeners.insert(user.addresses.begin(), user.addresses.end());
            }
        }
        for (const Ip& member : members) priority = std::max(priority, class_of(member).value_or(priority));
        if (!members.contains(packet.source)) return {.drop = "not_member"};
        if (packet.ttl == 0) return {.drop = "ttl_expired"};

        Outcome outcome;
        for (const std::string& bearer : group.bearers) {
            if (group.delivery == "unicast" || (group.delivery == "auto" && !heard.contains(bearer))) continue;
            const Endpoint& to = bearers.at(bearer);
            outcome.sent.push_back(
                packet.tunnelled(Rig::own_address.at(index(to.address.family())), to, dscp(priority)));
        }
        for (const Ip& member : members) {
            if (group.delivery == "bearer" || (group.delivery == "auto" && listeners.contains(member))) continue;
            if (member != packet.source && member.family() == packet.source.family())
                outcome.sent.push_back(packet.copied_to(member, dscp(priority)));
        }
        if (outcome.sent.empty()) outcome.drop = "no_receivers";
        return outcome;
    }
};

template <class Map>
std::set<std::string> some_keys(const Map& map) {
    std::set<std::string> keys;
    for (const auto& [key, value] : map) {
        if (one_in(2)) keys.insert(key);
    }
    return keys;
}

void change_a_group(Model& model, Rig& rig) {
    const unsigned number = below(3);
    const std::string id = std::to_string(number);
    if (model.groups.contains(id) && one_in(4)) {
        model.groups.erase(id);
        for (auto& [user_id, user] : model.users) user.groups.erase(id);
        return rig.call("group.remove", {{"id", id}});
    }
    const auto& group = model.groups[id] = {std::array{"auto", "auto", "unicast", "bearer", "both"}.at(below(5)),
                                            some_keys(model.bearers)};
    rig.call("group.add", {{"id", id},
                           {"addresses", {group_address(true, number).text(), group_address(false, number).text()}},
                           {"delivery", group.delivery},
                           {"bearers", group.bearers}});
}

void change_a_user(Model& model, Rig& rig) {
    const std::string id = "user" + std::to_string(below(9));
    if (model.users.contains(id) && one_in(4)) {
        model.users.erase(id);
        return rig.call("user.remove", {{"id", id}});
    }
    const auto& user = model.users[id] = {{any_user_address(true), any_user_address(one_in(6))},
                                          some_keys(model.groups),
                                          one_in(2) ? some_keys(model.bearers) : std::set<std::string>{},
                                          one_in(4) ? by_urgency.at(below(2)) : Priority::normal};
    Json addresses = Json::array();
    for (const Ip& address : user.addresses) addresses.push_back(address.text());
    rig.call("user.add", {{"id", id},
                          {"addresses", addresses},
                          {"groups", user.groups},
                          {"listening", user.listening},
                          {"priority", name(user.priority)}});
}

Packet any_packet() {
    const bool v4 = !one_in(2);
    Packet packet{.source = any_user_address(v4),
                  .destination = one_in(2) ? group_address(v4, below(3)) : any_user_address(v4)};
    packet.ttl = static_cast<uint8_t>(one_in(4) ? below(3) : below(256));
    packet.traffic_class = static_cast<uint8_t>(below(256));
    packet.protocol =
        std::array<uint8_t, 5>{IPPROTO_UDP, IPPROTO_UDP, IPPROTO_UDP, IPPROTO_TCP, IPPROTO_ESP}.at(below(5));
    packet.source_port = static_cast<uint16_t>(below(65536));
    packet.id = below(65536);
    packet.payload = Bytes(below(one_in(5) ? 1300 : 100), static_cast<uint8_t>(below(256)));
    packet.checksummed = !one_in(5);
    packet.extras = one_in(4) ? below(4) : 0;
    packet.padding = one_in(5) ? below(20) : 0;
    if (packet.payload.size() > 64 && one_in(3)) {
        packet.fragment_bytes = 32;
        packet.fragment_offset = 32 * below(3);
    }
    return packet;
}

void agrees_with_the_model(const SimdLoops& simd) {
    Model model;
    Rig rig({.simd = &simd, .toml = "[dscp]\nimminent_peril = 40", .max_users = 16});
    rig.set("dataplane.icmp_rate", "0");
    rig.set("bearers.map_repeat", "off");
    for (const auto& [id, to] : model.bearers) rig.call("bearer.add", {{"id", id}, {"to", to.text()}});
    Drops drops;
    for (int round = 0; round < 8; round++) {
        for (unsigned i = below(8) + 1; i > 0; i--) one_in(3) ? change_a_group(model, rig) : change_a_user(model, rig);
        std::vector<Packet> expected;
        for (unsigned i = below(40); i > 0; i--) {
            const Packet packet = any_packet();
            const Model::Outcome outcome = model.expect(packet);
            expected.insert(expected.end(), outcome.sent.begin(), outcome.sent.end());
            if (!outcome.drop.empty()) drops[outcome.drop]++;
            rig.offer(packet);
        }
        rig.sgi->room = below(30);
        rig.settle();
        rig.sgi->room = SIZE_MAX;
        rig.settle();
        const auto as_set = [](const std::vector<std::string>& frames) {
            return std::multiset(frames.begin(), frames.end());
        };
        RC_ASSERT(as_set(shown(std::exchange(rig.sgi->sent, {}))) == as_set(shown(expected)));
        RC_ASSERT(rig.drops() == drops);
        RC_ASSERT(rig.unaccounted() == 0);
    }
}

TEST(Model, EveryInstructionSetGivesTheModelsBytes) {
    setenv("RC_PARAMS", "seed=23180 max_success=60", 0);
    for (const SimdLoops& simd : usable_simd_loops()) {
        EXPECT_TRUE(rc::check(std::string(simd.name), [&] { agrees_with_the_model(simd); }));
    }
    EXPECT_EQ(rte_mempool_in_use_count(shared_pool()), 0U);
}

}  // namespace
}  // namespace iops::test

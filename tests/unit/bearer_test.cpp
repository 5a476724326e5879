// Map and Unmap, and how a bearer's standing decides who gets unicast.
#include <fmt/core.h>

#include "control/bearers/demand.hpp"
#include "control/registry/subchannel.hpp"
#include "tests/unit/rig_test.hpp"

namespace iops::test {
namespace {

TEST(Subchannel, MapAndUnmapAreCodedAsTs24380Says) {
    SubchannelMessage message{false, 0x11223344, "sip:g@x", "00000199f907", ip("239.10.0.2"), 40002, 40003};
    const std::string group = "02077369703a674078000000";
    EXPECT_EQ(to_hex(encode_map(message)),
              "80cc000b112233444d434d43" + group + "010600000199f907000e120000009c4300009c42ef0a0002");
    EXPECT_EQ(to_hex(encode_unmap(message)), "81cc0005112233444d434d43" + group);

    message.is_5g = true;
    message.address = ip("ff05::1");
    const std::string rest = "cc000f112233444d435343" + group + "010600000199f907001e121000009c431122334400009c42" +
                             "ff050000000000000000000000000001";
    EXPECT_EQ(to_hex(encode_map(message)), "80" + rest);
    EXPECT_EQ(to_hex(encode_unmap(message)), "81" + rest);

    message.group.assign(max_id_bytes, 'g');
    const std::vector<uint8_t> longest = encode_map(message);
    EXPECT_LE(longest.size(), table::Notice::longest);
    const HeardMapping heard = decode_mapping(longest).value_or(HeardMapping{});
    EXPECT_TRUE(heard.is_map && heard.group == message.group && heard.address == message.address);
    EXPECT_FALSE(decode_mapping(std::span(longest).first(longest.size() - 1)));
}

class Bearers : public RigTest {
protected:
    const Ip alice = ip("10.45.0.2"), bob = ip("10.45.0.3"), carol = ip("10.45.0.4"), fire = ip("239.1.0.1");
    const Endpoint bmsc = Endpoint::parse("10.201.0.9:5000");
    const Packet talk{.source = alice, .destination = fire, .ttl = 1};

    void build(const Json& bearer, const std::string& delivery, unsigned workers = 1, const std::string& policy = "") {
        start({.workers = workers,
               .toml = "[mb2c]\npeer = '10.201.0.9:3868'\nidentity = 'bmsc.example'\n" + policy +
                       "[mbsmf]\nurl = 'http://10.201.0.9'\n"});
        rig->call("bearer.add", bearer);
        deliver(delivery);
        for (const Ip& member : {alice, bob, carol}) rig->add_user(member.text(), member, {"sip:fire@x"});
    }
    void build_fixed(unsigned workers = 1) {
        build({{"id", "cell"}, {"to", bmsc.text()}, {"tmgi", "00000199f907"}}, "bearer", workers);
    }
    void deliver(const std::string& delivery) {
        rig->call("group.add",
                  {{"id", "sip:fire@x"}, {"addresses", fire.text()}, {"bearers", "cell"}, {"delivery", delivery}});
    }
    void stand(Standing::State state, const Endpoint& to, const std::string& tmgi = "00000199f907") {
        rig->change([&](Registry& registry) { registry.set_standing("cell", {state, tmgi, to}); });
    }
    void pass(Nanos time) {
        rig->run_for(time, 10 * millisecond);
        rig->change([](Registry& registry) { registry.expire(100); });
    }

    /// What has left since the last call: M a Map, U an Unmap, p a packet on the bearer, and b or c a unicast copy.
    std::string sent() {
        std::string letters;
        for (const Bytes& frame : std::exchange(rig->sgi->sent, {})) {
            const Ip to = destination_ip(&frame[ethernet_bytes]);
            const auto heard = decode_mapping(std::span(frame).subspan(to.is_multicast() ? 42 : 70));
            letters += to == bob ? 'b' : to == carol ? 'c' : !heard ? 'p' : heard->is_map ? 'M' : 'U';
        }
        return letters;
    }
    std::string say(unsigned queue = 0) {
        rig->offer(talk, queue);
        rig->settle();
        return sent();
    }
};

TEST_F(Bearers, MapGoesFirstRepeatsAndIsUndoneAfterSilence) {
    build_fixed();
    const Packet map{.source = Rig::own_address[0],
                     .destination = ip("239.255.0.180"),
                     .source_port = 40010,
                     .destination_port = 40010,
                     .payload = encode_map({false, table::golden32, "sip:fire@x", "00000199f907", fire, 40000, 40003}),
                     .id = 0};
    expect_sent(talk, {map.tunnelled(Rig::own_address[0], bmsc), talk.tunnelled(Rig::own_address[0], bmsc)});
    pass(490 * millisecond);
    EXPECT_EQ(say(), "p");
    pass(29'990 * millisecond);
    EXPECT_EQ(sent(), std::string(60, 'M'));
    pass(30 * millisecond);
    EXPECT_EQ(sent(), "U");
    pass(390 * millisecond);
    EXPECT_EQ(sent(), "UU");
    pass(5 * second);
    EXPECT_EQ(say(), "Mp");
}

TEST_F(Bearers, TalkDuringTheUnmapsEndsThem) {
    build_fixed();
    rig->set("bearers.silence", "300ms");
    EXPECT_EQ(say(), "Mp");
    pass(400 * millisecond);
    EXPECT_EQ(say(), "UMp");
    pass(250 * millisecond);
    EXPECT_EQ(sent(), "");
}

TEST_F(Bearers, AChangeOfTmgiEndpointOrClassIsMappedAtOnceAndARemovedGroupIsUnmapped) {
    build_fixed();
    EXPECT_EQ(say(), "Mp");
    rig->call("bearer.add", {{"id", "cell"}, {"to", bmsc.text()}});
    EXPECT_EQ(say(), "Mp");
    rig->call("bearer.add", {{"id", "cell"}, {"to", "10.201.0.9:5001"}});
    EXPECT_EQ(say(), "Mp");
    rig->set_priority(bob.text(), "emergency");
    EXPECT_EQ(say(), "Mp");
    EXPECT_EQ(say(), "p");
    rig->call("group.remove", {{"id", "sip:fire@x"}});
    pass(2 * second);
    EXPECT_EQ(sent(), "UUU");
}

TEST_F(Bearers, NeitherAFullRingNorARateNorARaisePutsAPacketBeforeItsMap) {
    build({{"id", "cell"}, {"to", bmsc.text()}, {"rate", "100kbit"}}, "bearer");
    rig->sgi->room = 0;
    for (int i = 0; i < 5; i++) EXPECT_EQ(say(), "");
    rig->set_priority(bob.text(), "emergency");
    EXPECT_EQ(say(), "");
    rig->sgi->room = SIZE_MAX;
    pass(200 * millisecond);
    const std::string order = sent();
    EXPECT_EQ(order.front(), 'M');
    EXPECT_EQ(std::count(order.begin(), order.end(), 'p'), 6);
    EXPECT_EQ(rig->drops(), Drops{});
}

TEST_F(Bearers, NoWorkerUnmapsACallThatAnotherCarries) {
    build_fixed(2);
    rig->set("bearers.silence", "1s");
    EXPECT_EQ(say(0), "Mp");
    std::string order;
    for (int i = 0; i < 20; i++) {
        pass(100 * millisecond);
        order += say(1);
    }
    EXPECT_EQ(order, "MpppppMpppppMpppppMppppp");
    pass(3 * second);
    order = sent();
    EXPECT_EQ(order.substr(order.find('U')), "UUU");
}

TEST_F(Bearers, PastTheLimitOfMappingsEveryPacketHasItsMap) {
    build_fixed();
    Mappings& mappings = rig->snapshot().tables[0]->mappings;
    for (size_t i = 0; i < Mappings::capacity; i++) mappings.add(table::Tag(1, 0), table::BearerId{99});
    EXPECT_EQ(say(), "Mp");
    EXPECT_EQ(say(), "Mp");
}

TEST_F(Bearers, UnicastOverlapsTheStartOfABearerAndReturnsAtOnceWhenItIsLost) {
    build({{"id", "cell"}}, "auto");
    rig->set("bearers.map_repeat", "off");
    rig->change([&](Registry& registry) { registry.set_listening(bob.text(), "cell", true); });
    EXPECT_EQ(say(), "bc");
    stand(Standing::State::active, bmsc);
    EXPECT_EQ(say(), "pbc");
    pass(overlap_time);
    EXPECT_EQ(say(), "pc");
    rig->change([&](Registry& registry) { registry.set_listening(carol.text(), "cell", true, true); });
    EXPECT_EQ(say(), "pc");
    pass(overlap_time);
    EXPECT_EQ(say(), "p");
    for (const char* delivery : {"auto", "bearer"}) {
        deliver(delivery);
        rig->change([](Registry& registry) { registry.suspend("cell"); });
        EXPECT_EQ(say(), "bc");
        stand(Standing::State::active, bmsc);
        pass(overlap_time);
        EXPECT_EQ(say(), "p");
    }
}

TEST_F(Bearers, PlainMulticastTakesTheSessionsAddresses) {
    build({{"id", "cell"}, {"kind", "5g-broadcast"}, {"ssm", "10.201.0.2,232.1.0.1"}}, "bearer");
    const Ip source = ip("10.201.0.2"), session = ip("232.1.0.1");
    stand(Standing::State::active, {session, 40000});
    pass(overlap_time);
    const Packet map{
        .source = source,
        .destination = session,
        .source_port = 40010,
        .destination_port = 40010,
        .payload = encode_map({true, table::golden32, "sip:fire@x", "00000199f907", session, 40000, 40003}),
        .id = 0};
    expect_sent(talk, {map.outbound(34), talk.copied_to(session).with(&Packet::source, source)});

    // It cannot carry the other family, so that goes by unicast.
    const Packet v6 = udp("fd00:45::2", "ff05::1");
    rig->call("group.add",
              {{"id", "sip:fire@x"}, {"addresses", "ff05::1"}, {"bearers", "cell"}, {"delivery", "bearer"}});
    for (const char* member : {"fd00:45::2", "fd00:45::3"}) rig->add_user(member, ip(member), {"sip:fire@x"});
    expect_sent(v6, {v6.copied_to(ip("fd00:45::3"))});
}

TEST_F(Bearers, ATalkingGroupWithEnoughMembersHasADynamicBearerUntilItFallsSilent) {
    build({{"id", "cell"}, {"kind", "5g-multicast"}}, "auto", 1, "dynamic_members = 4\n");
    Activity activity;
    const auto needs = [&] {
        std::string shown;
        rig->change([&](Registry& registry) {
            for (const auto& [bearer, wish] : find_demand(registry, activity).needs)
                shown += fmt::format("{}{}:{} ", wish.active ? "+" : "-", bearer->id, name(wish.priority));
        });
        return shown;
    };
    EXPECT_EQ(needs(), "-cell:normal ");
    activity.heard[fire] = rig->now;
    EXPECT_EQ(needs(), "+cell:normal ");
    rig->add_user("dave", ip("10.45.0.5"), {"sip:fire@x"});
    EXPECT_EQ(needs(), "+cell:normal +dynamic-lte-2:normal ");
    deliver("auto");
    rig->set_priority("dave", "emergency");
    rig->now += 30 * second;
    EXPECT_EQ(needs(), "+cell:emergency +dynamic-lte-2:emergency ");
    rig->now += second;
    EXPECT_EQ(needs(), "-cell:emergency ");
}

}  // namespace
}  // namespace iops::test

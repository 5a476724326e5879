// docs/packet-rules.md, row by row, for both families and every instruction set that this CPU has.
#include "tests/unit/rig_test.hpp"

namespace iops::test {
namespace {

class PacketRules : public RigTest, public testing::WithParamInterface<std::tuple<size_t, bool>> {
protected:
    const bool v4 = std::get<1>(GetParam());
    const Ip alice = ip(v4 ? "10.45.0.2" : "fd00:45::2");
    const Ip bob = nth(alice, 1), carol = nth(alice, 2), outsider = nth(alice, 3), stranger = nth(alice, 99);
    const Ip fire = ip(v4 ? "239.1.0.1" : "ff05::1:1");
    const Ip own = Rig::own_address[v4 ? 0 : 1];
    const Endpoint bmsc = Endpoint::parse("10.201.0.9:5000");
    const Packet call{.source = alice, .destination = bob};
    const Packet talk{.source = alice, .destination = fire, .ttl = 1};

    void SetUp() override { build(); }
    void build(const std::string& toml = "", bool second_port = false) {
        start({.simd = &usable_simd_loops()[std::get<0>(GetParam())], .second_port = second_port, .toml = toml});
        rig->set("dataplane.icmp_rate", "0");
        rig->set("bearers.map_repeat", "off");  // bearer_test.cpp has the Maps
        rig->call("bearer.add", {{"id", "cell"}, {"to", bmsc.text()}});
        deliver("auto");
        rig->add_user("alice", alice, {"fire"});
        rig->add_user("bob", bob, {"fire"});
        rig->add_user("carol", carol, {"fire"});
        rig->add_user("outsider", outsider);
    }
    void deliver(const std::string& delivery, const Json& tunnel_port = {}) {
        rig->call("group.add", {{"id", "fire"},
                                {"addresses", fire.text()},
                                {"bearers", "cell"},
                                {"delivery", delivery},
                                {"tunnel_port", tunnel_port}});
    }
    void listen(const std::string& user, bool on = true) {
        rig->call("user.listening", {{"id", user}, {"bearer", "cell"}, {"listening", on}});
    }
    [[nodiscard]] Packet on_bearer(const Packet& inner, uint8_t dscp = 34) const {
        return inner.tunnelled(Rig::own_address[0], bmsc, dscp);
    }
    void expect_copies(const Packet& in, uint8_t dscp = 34) {
        expect_sent(in, {in.copied_to(bob, dscp), in.copied_to(carol, dscp)});
    }
    /// As a private call, as unicast copies and on a bearer.
    void expect_carried(const Packet& shape) {
        deliver("both");
        expect_sent(shape, {shape.routed()});
        const Packet group = shape.with(&Packet::destination, fire);
        expect_sent(group, {on_bearer(group), group.copied_to(bob), group.copied_to(carol)});
    }
};

TEST_P(PacketRules, PrivateCallGoesBackWithOneHopLess) {
    expect_sent(call, {call.routed()});
    expect_sent(call.with(&Packet::ttl, 2), {call.with(&Packet::ttl, 2).routed()});
}

TEST_P(PacketRules, FramesForOtherStationsAreLeftAlone) {
    rig->change_snapshot([](Snapshot& snapshot) { snapshot.ports[0].checks_mac = true; });
    for (const Packet& packet : {call, talk}) expect_drop(packet.with(&Packet::to_mac, gateway_mac), "not_session");
    expect_drop(call.with(&Packet::to_mac, Mac::parse("ff:ff:ff:ff:ff:ff")), "not_session");
    expect_sent(call, {call.routed()});
    expect_sent(talk.with(&Packet::to_mac, Mac::of_multicast(fire)), {talk.copied_to(bob), talk.copied_to(carol)});
}

/// Vector code takes eight packets at a time, so each kind of odd one is tried in every place among plain ones.
TEST_P(PacketRules, OddPacketAnywhereInABurstIsTreatedAsItWouldBeAlone) {
    rig->set_priority("outsider", "emergency");
    Bytes bad_header = call.frame();
    bad_header[v4 ? 25 : 14] ^= 0x10U;
    Bytes cut_short = call.frame();
    cut_short.pop_back();
    std::vector<Bytes> odd_ones{bad_header, cut_short};
    for (const Packet& odd : {call.with(&Packet::ttl, 1), call.with(&Packet::ttl, 0), call.with(&Packet::extras, 1),
                              call.with(&Packet::padding, 2), call.with(&Packet::source, stranger),
                              call.with(&Packet::destination, stranger), call.with(&Packet::destination, outsider),
                              call.with(&Packet::payload, Bytes(1500)).with(&Packet::dont_fragment, true), talk}) {
        odd_ones.push_back(odd.frame());
    }
    unsigned variety = 0;
    for (const Bytes& odd : odd_ones) {
        const std::vector<Bytes> alone = rig->forward(odd);
        for (unsigned place = 0; place < 17; place++) {
            std::vector<Bytes> expected;
            for (unsigned i = 0; i < 17; i++, variety += 7919) {
                const Packet plain = call.with(&Packet::source_port, i)
                                         .with(&Packet::id, variety)
                                         .with(&Packet::traffic_class, variety / 3)
                                         .with(&Packet::ttl, 2 + variety % 254);
                rig->sgi->offer(i == place ? odd : plain.frame());
                if (i != place) expected.push_back(plain.routed().frame());
            }
            rig->settle();
            std::vector<Bytes> sent = std::exchange(rig->sgi->sent, {});
            ASSERT_EQ(std::erase_if(sent, [&](const Bytes& frame) { return has(alone, frame); }), alone.size());
            ASSERT_EQ(sent, expected);
        }
    }
}

TEST_P(PacketRules, GroupCallIsCopiedToEveryOtherMember) {
    expect_copies(talk);
    const Packet from_bob = talk.with(&Packet::source, bob);
    expect_sent(from_bob, {from_bob.copied_to(alice), from_bob.copied_to(carol)});
}

TEST_P(PacketRules, EachRefusalHasItsName) {
    expect_drop(call.with(&Packet::source, stranger), "unknown_source");
    expect_drop(talk.with(&Packet::source, stranger), "unknown_source");
    expect_drop(call.with(&Packet::destination, stranger), "unknown_destination");
    expect_drop(talk.with(&Packet::destination, nth(fire, 1)), "unknown_group");
    expect_drop(talk.with(&Packet::source, outsider), "not_member");
    expect_drop(call.with(&Packet::ttl, 1), "ttl_expired");
    expect_drop(talk.with(&Packet::ttl, 0), "ttl_expired");
    expect_drop(call.with(&Packet::destination, own), "not_session");
    expect_drop(call.with(&Packet::payload, Bytes(1500)).with(&Packet::dont_fragment, true), "too_big");
    rig->call("user.remove", {{"id", "bob"}});
    rig->call("user.remove", {{"id", "carol"}});
    expect_drop(talk, "no_receivers");
}

TEST_P(PacketRules, EveryTruncationIsMalformed) {
    const Bytes whole = talk.frame();
    for (size_t length = 0; length < whole.size(); length++) {
        expect_drop(Bytes(whole.begin(), whole.begin() + static_cast<ptrdiff_t>(length)), "malformed");
    }
}

TEST_P(PacketRules, BadHeadersAreMalformed) {
    Bytes wrong_version = call.frame();
    wrong_version[14] ^= 0x20U;
    expect_drop(wrong_version, "malformed");
    Bytes broken = talk.with(&Packet::extras, 1).frame();
    broken[v4 ? 24 : 55] ^= 0x40U;  // the header's checksum, or an extension header's length
    expect_drop(broken, "malformed");
    expect_drop(talk.with(&Packet::protocol, IPPROTO_TCP).with(&Packet::fragment_bytes, 8), "malformed");
}

TEST_P(PacketRules, GroupManagementAndLinkLocalAreNeverCopied) {
    expect_drop(
        v4 ? talk.with(&Packet::protocol, IPPROTO_IGMP)
           : talk.with(&Packet::protocol, IPPROTO_ICMPV6).with(&Packet::source_port, 131 << 8).with(&Packet::extras, 1),
        "not_session");
    expect_drop(talk.with(&Packet::destination, ip(v4 ? "224.0.0.251" : "ff02::fb")), "not_session");
    expect_drop(udp("10.45.0.2", "255.255.255.255"), "not_session");
}

TEST_P(PacketRules, AutoDeliveryFollowsTheListeners) {
    listen("bob");
    expect_sent(talk, {on_bearer(talk), talk.copied_to(carol)});
    listen("carol");
    expect_sent(talk, {on_bearer(talk)});
    listen("bob", false);
    listen("carol", false);
    expect_copies(talk);
}

TEST_P(PacketRules, ForcedDeliveryIgnoresTheListeners) {
    listen("bob");
    deliver("unicast");
    expect_copies(talk);
    deliver("both");
    expect_sent(talk, {on_bearer(talk), talk.copied_to(bob), talk.copied_to(carol)});
    listen("bob", false);
    deliver("bearer");
    expect_sent(talk, {on_bearer(talk)});
}

TEST_P(PacketRules, RemovingABearerSendsItsListenersBackToUnicast) {
    listen("bob");
    rig->call("bearer.remove", {{"id", "cell"}});
    expect_copies(talk);
}

TEST_P(PacketRules, BearerEndpointMayBeIpv6AndOnItsOwnPort) {
    build("", true);
    const Endpoint v6 = Endpoint::parse("[fd00:201::9]:6000");
    rig->call("bearer.add", {{"id", "cell"}, {"to", v6.text()}});
    deliver("both");
    expect_copies(talk);
    EXPECT_EQ(shown(rig->mb2u->sent), shown({talk.tunnelled(Rig::own_address[1], v6)}));
}

TEST_P(PacketRules, PrivateCallTakesTheHigherClassOfItsEnds) {
    rig->set("dscp.imminent_peril", "40");
    rig->set_priority("bob", "imminent-peril");
    expect_sent(call, {call.routed(40)});
    rig->set_priority("alice", "emergency");
    expect_sent(call, {call.routed(46)});
}

TEST_P(PacketRules, GroupHasPriorityWhileAnyMemberHas) {
    deliver("both");
    rig->set_priority("carol", "emergency");
    expect_sent(talk, {on_bearer(talk, 46), talk.copied_to(bob, 46), talk.copied_to(carol, 46)});
    rig->call("user.remove", {{"id", "carol"}});
    expect_sent(talk, {on_bearer(talk), talk.copied_to(bob)});
}

TEST_P(PacketRules, SendersDscpRaisesNothingAndEcnIsKept) {
    expect_carried(call.with(&Packet::traffic_class, 46 * 4 + 3));
    EXPECT_EQ(rig->pipeline().counters().classes[index(Priority::emergency)].packets.get(), 0U);
    rig->set("dscp.normal", "keep");
    const Packet marked = call.with(&Packet::traffic_class, 10 * 4 + 1);
    expect_sent(marked, {marked.routed(10)});
}

TEST_P(PacketRules, TwoIdentitiesOfOneHandsetGetOneCopyAndTheHigherClass) {
    rig->add_user("bob-data", bob, {"fire"});
    expect_copies(talk);
    rig->set_priority("bob-data", "emergency");
    expect_sent(call, {call.routed(46)});
    rig->call("user.remove", {{"id", "bob-data"}});
    expect_copies(talk);
}

TEST_P(PacketRules, OptionsPaddingAndEveryPayloadSizeAreCarried) {
    expect_carried(call.with(&Packet::extras, 3));
    expect_carried(call.with(&Packet::payload, Bytes{}).with(&Packet::padding, 18));
    expect_carried(call.with(&Packet::payload, Bytes(1424, 7)));
    expect_carried(call.with(&Packet::checksummed, false));
    expect_carried(call.with(&Packet::protocol, IPPROTO_TCP));
    expect_carried(call.with(&Packet::destination_port, 5060).with(&Packet::source_port, 2152));
}

TEST_P(PacketRules, ChecksumThatComesToZeroIsSentAsAllOnes) {
    Packet tuned = talk.with(&Packet::payload, Bytes(2));
    const Bytes datagram = tuned.copied_to(bob).datagram();
    tuned.payload = {datagram[6], datagram[7]};
    ASSERT_EQ(load_be16(&tuned.copied_to(bob).datagram()[6]), 0xffffU);
    expect_copies(tuned);
}

TEST_P(PacketRules, FragmentsGoOneByOneInAnyOrder) {
    for (const unsigned offset : {2048U, 0U, 1024U}) {
        expect_carried(call.with(&Packet::payload, Bytes(3000, 9))
                           .with(&Packet::fragment_bytes, 1024)
                           .with(&Packet::fragment_offset, offset));
    }
}

TEST_P(PacketRules, FullSizePacketReachesTheBearerInFragments) {
    deliver("bearer");
    const Packet full = talk.with(&Packet::payload, Bytes(v4 ? 1472 : 1452, 3));
    const Packet outer = on_bearer(full).with(&Packet::fragment_bytes, 1480);
    const std::vector<Bytes> frames = rig->forward(full.frame());
    EXPECT_EQ(shown(frames), shown({outer, outer.with(&Packet::fragment_offset, 1480)}));
    EXPECT_EQ(load_be16(&frames.at(0).at(18)), load_be16(&frames.at(1).at(18)));
}

TEST_P(PacketRules, ChainedBuffersAreCopiedWhole) {
    const Packet long_talk = talk.with(&Packet::payload, Bytes(1000, 4));
    rig->sgi->offer(long_talk.frame(), 0, 20);
    rig->settle();
    EXPECT_EQ(shown(rig->sgi->sent), shown({long_talk.copied_to(bob), long_talk.copied_to(carol)}));
}

TEST_P(PacketRules, TunnelledMembersSeeTheGroupAddress) {
    deliver("unicast", 7000);
    expect_sent(talk, {talk.tunnelled(own, {bob, 7000}), talk.tunnelled(own, {carol, 7000})});
}

TEST_P(PacketRules, ApplicationAddressesAreMappedBothWays) {
    build("application_pools = ['10.96.0.0/11', 'fd00:46::/40']");
    const Ip shown_alice = ip(v4 ? "10.109.0.2" : "fd00:46::2");
    expect_sent(call.with(&Packet::destination, nth(shown_alice, 1)),
                {call.with(&Packet::source, shown_alice).routed()});
    expect_drop(call.with(&Packet::destination, nth(shown_alice, 99)), "unknown_destination");
    expect_sent(call, {call.routed()});
    const Packet mapped = talk.with(&Packet::source, shown_alice);
    expect_sent(talk, {mapped.copied_to(bob), mapped.copied_to(carol)});
}

TEST_P(PacketRules, VlanTagIsTakenOffOrAlreadyGoneAndAlwaysPutOn) {
    rig->change_snapshot([](Snapshot& snapshot) { snapshot.ports[0].vlan = 100; });
    const auto tagged = [](const Packet& packet, uint8_t vlan = 100) {
        Bytes frame = packet.frame();
        frame.insert(frame.begin() + 12, {0x81, 0, 0, vlan});
        return frame;
    };
    EXPECT_EQ(rig->forward(tagged(call)), std::vector<Bytes>{tagged(call.routed())});
    expect_drop(tagged(call, 101), "not_session");
    rig->sgi->room = 1;  // a frame that the ring refuses must not be tagged twice
    EXPECT_EQ(rig->forward(talk.frame()), std::vector<Bytes>{tagged(talk.copied_to(bob))});
    rig->sgi->room = 1;
    rig->settle();
    EXPECT_EQ(rig->sgi->sent, std::vector<Bytes>{tagged(talk.copied_to(carol))});
}

TEST_P(PacketRules, MissingNextHopOrLinkIsCounted) {
    rig->sgi->up = false;
    expect_drop(call, "link_down");
    expect_drop(talk, "link_down");
    rig->sgi->up = true;
    deliver("both");
    rig->change_snapshot([](Snapshot& snapshot) { snapshot.bearers[0].next_hop.reset(); });
    expect_copies(talk);
    EXPECT_EQ(rig->drops()["no_neighbour"], 1U);
    deliver("unicast");
    rig->change_snapshot([](Snapshot& snapshot) { snapshot.ports[0].gateway = {}; });
    expect_drop(call, "no_neighbour");
    expect_drop(talk, "no_neighbour");
}

TEST_P(PacketRules, IcmpErrorsAreRateLimitedAndNeverForStrangers) {
    rig->set("dataplane.icmp_rate", "100");
    expect_drop(call.with(&Packet::ttl, 1).with(&Packet::source, stranger), "unknown_source");
    for (int i = 0; i < 1000; i++) {
        rig->offer(call.with(&Packet::ttl, 1));
        rig->run_for(millisecond, millisecond);
    }
    EXPECT_NEAR(static_cast<double>(rig->sgi->sent.size()), 110, 2);
    EXPECT_EQ(destination_ip(&rig->sgi->sent.at(0)[14]), alice);
    EXPECT_EQ(rig->sgi->sent.at(0).at(v4 ? 34 : 54), v4 ? 11 : 3);
}

INSTANTIATE_TEST_SUITE_P(All, PacketRules,
                         testing::Combine(testing::Range<size_t>(0, usable_simd_loops().size()), testing::Bool()),
                         [](const auto& each) {
                             return std::string(usable_simd_loops()[std::get<0>(each.param)].name) +
                                    (std::get<1>(each.param) ? "_ipv4" : "_ipv6");
                         });

}  // namespace
}  // namespace iops::test

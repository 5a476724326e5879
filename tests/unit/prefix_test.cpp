// sgi.ipv6_prefix_length = 64, for every instruction set that this CPU has.
#include <random>

#include "tests/unit/rig_test.hpp"

namespace iops::test {
namespace {

class Prefixes : public RigTest, public testing::WithParamInterface<size_t> {
protected:
    const Ip alice = ip("fd00:45:0:2::a"), bob = ip("fd00:45:0:3::b"), carol = ip("fd00:45:0:4::c");
    const Ip fire = ip("ff05::1:1");

    void SetUp() override {
        start({.simd = &usable_simd_loops()[GetParam()], .toml = "ipv6_prefix_length = 64"});
        rig->call("group.add", {{"id", "fire"}, {"addresses", fire.text()}});
        rig->add_user("alice", alice, {"fire"});
        rig->add_user("bob", bob, {"fire"});
        rig->add_user("carol", carol, {"fire"});
    }
    void expect_group_call(const Ip& from, const std::vector<Ip>& to) {
        const Packet talk{.source = from, .destination = fire};
        std::vector<Packet> copies;
        copies.reserve(to.size());
        for (const Ip& member : to) copies.push_back(talk.copied_to(member));
        expect_sent(talk, copies);
    }
};

TEST_P(Prefixes, AnyAddressOfTheSixtyFourIsTheUser) {
    const Packet call{.source = nth(alice, 77), .destination = nth(bob, 99)};
    expect_sent(call, {call.routed()});
    expect_drop(call.with(&Packet::source, nth_prefix(alice, 9)), "unknown_source");
    expect_drop(call.with(&Packet::destination, nth_prefix(bob, 0x10000)), "unknown_destination");
    rig->set_priority("bob", "emergency");
    expect_sent(call, {call.routed(46)});
}

TEST_P(Prefixes, ATalkerAtAnotherAddressIsAMemberAndDoesNotHearItself) {
    for (const char* address : {"fd00:45:0:3::", "fd00:45:0:3::1", "fd00:45:0:3:ffff:ffff:ffff:ffff"})
        expect_group_call(ip(address), {alice, carol});
}

TEST_P(Prefixes, OneCopyGoesToTheAddressPublishedLast) {
    const Ip second = nth(bob, 1), third = ip("fd00:45:0:3::1");
    rig->call("user.add", {{"id", "bob"}, {"addresses", {second.text(), bob.text()}}, {"groups", "fire"}});
    expect_group_call(alice, {bob, carol});
    rig->add_user("bob's data", third);
    expect_group_call(alice, {third, carol});
    rig->set_priority("bob", "normal");
    expect_group_call(alice, {third, carol});
    rig->add_user("bob", second, {"fire"});
    expect_group_call(alice, {second, carol});
    rig->call("user.remove", {{"id", "bob"}});
    expect_group_call(alice, {carol});
}

/// More /48s than the normal map has pages, in bursts long enough for the vector code.
TEST_P(Prefixes, ScatteredUsersOfEveryClassAreTreatedAlike) {
    std::minstd_rand random(23180);  // NOLINT(cert-msc32-c,cert-msc51-cpp)
    std::vector<Ip> addresses;
    for (unsigned i = 0; i < 400; i++) {
        addresses.push_back(nth_prefix(alice, 16 + i + (i % 40) * 0x10000));
        if (i % 50 != 0) rig->add_user(std::to_string(i), addresses.back(), {}, false);
    }
    rig->set_priority("1", "emergency");
    for (const unsigned spread : {8U, 400U}) {
        std::vector<Packet> expected;
        for (unsigned i = 0; i < 250; i++) {
            const size_t from = 1 + random() % (spread - 1), to = 2 + random() % (spread - 2);
            const Packet call{.source = nth(addresses[from], i), .destination = addresses[to]};
            rig->offer(call);
            if (from % 50 != 0 && to % 50 != 0) expected.push_back(call.routed(from == 1 ? 46 : 34));
        }
        rig->settle();
        EXPECT_TRUE(std::ranges::is_permutation(shown(std::exchange(rig->sgi->sent, {})), shown(expected)));
    }
}

INSTANTIATE_TEST_SUITE_P(EachInstructionSet, Prefixes, testing::Range<size_t>(0, usable_simd_loops().size()));

}  // namespace
}  // namespace iops::test

// Priority under each kind of overload, with an injected clock and port, so that every run is the same.
#include "tests/unit/rig_test.hpp"

namespace iops::test {
namespace {

class Scheduling : public RigTest {
protected:
    const Ip crowd = ip("10.40.0.1");
    const Ip crowd_group = ip("239.0.0.1");
    const Packet normal = udp("10.45.0.1", "10.45.0.2");
    const Packet peril = udp("10.45.0.3", "10.45.0.4");
    const Packet emergency = udp("10.45.0.5", "10.45.0.6");
    const Packet talk{.source = crowd, .destination = crowd_group};

    void build(unsigned group_size, const Rig::Options& options = {}) {
        start(options);
        rig->add_group(crowd_group, crowd, group_size);
        for (unsigned i = 0; i < 8; i++) rig->add_user(nth(normal.source, i).text(), nth(normal.source, i));
        rig->set_priority(peril.source.text(), "imminent-peril");
        rig->set_priority(emergency.source.text(), "emergency");
    }
    void offer(const Packet& packet, unsigned count, unsigned queue = 0) const {
        const Bytes frame = packet.frame();
        for (unsigned i = 0; i < count; i++) rig->sgi->offer(frame, queue);
    }
    [[nodiscard]] std::vector<Ip> sources() const {
        std::vector<Ip> found;
        for (const Bytes& frame : rig->sgi->sent) found.push_back(source_ip(&frame[14]));
        return found;
    }
    [[nodiscard]] size_t sent_from(const Packet& packet) const {
        const std::vector<Ip> all = sources();
        return static_cast<size_t>(std::count(all.begin(), all.end(), packet.source));
    }
    [[nodiscard]] uint64_t dropped_in(Priority priority) const {
        return rig->pipeline().counters().classes[index(priority)].dropped.get();
    }
    /// How many copies each member got, as a count of members by that number.
    [[nodiscard]] std::map<size_t, size_t> copies_each() const {
        std::map<Ip, size_t> by_member;
        for (const Bytes& frame : rig->sgi->sent) {
            if (source_ip(&frame[14]) == crowd) by_member[destination_ip(&frame[14])]++;
        }
        std::map<size_t, size_t> members;
        for (const auto& [member, copies] : by_member) members[copies]++;
        return members;
    }
};

TEST_F(Scheduling, EmergencyOvertakesAFanOutInProgress) {
    build(10000);
    rig->offer(talk);
    rig->turn();
    const size_t before = rig->sgi->sent.size();
    EXPECT_LE(before, max_burst);
    rig->offer(emergency);
    rig->settle();
    EXPECT_EQ(sources().at(before), emergency.source);
    EXPECT_EQ(copies_each(), (std::map<size_t, size_t>{{1, 9999}}));
}

TEST_F(Scheduling, ProcessorOverloadShedsWholeNormalPacketsOnly) {
    build(1000);
    rig->set("queue_limit.normal", "20");
    for (int turn = 0; turn < 200; turn++) {
        offer(talk, 10);
        rig->offer(emergency);
        const size_t before = rig->sgi->sent.size();
        rig->turn();
        ASSERT_EQ(source_ip(&rig->sgi->sent.at(before)[14]), emergency.source);
    }
    rig->settle();
    const size_t served = 2000 - rig->drops().at("queue_full");
    EXPECT_LT(served, 100U);
    EXPECT_EQ(copies_each(), (std::map<size_t, size_t>{{served, 999}}));
    EXPECT_EQ(dropped_in(Priority::emergency), 0U);
}

TEST_F(Scheduling, ASlowPortIsReadEmptyFirstAndPrivatePacketsAreShedByChoice) {
    build(2);
    rig->set("queue_limit.normal", "500");
    rig->sgi->frames_at_a_time = 16;
    const Packet quiet = udp("10.45.0.7", "10.45.0.8");
    for (int turn = 0; turn < 50; turn++) {
        offer(normal, 1000);
        rig->offer(quiet);
        rig->offer(emergency);
        const size_t before = rig->sgi->sent.size();
        rig->turn();
        ASSERT_TRUE(rig->sgi->waiting[0].empty());
        ASSERT_EQ(rig->sgi->sent.size(), before + 16);
        ASSERT_EQ(source_ip(&rig->sgi->sent.at(before)[14]), emergency.source);
    }
    rig->settle();
    EXPECT_EQ(sent_from(quiet), 50U);
    EXPECT_EQ(rig->drops(), (Drops{{"queue_full", 50'000 - sent_from(normal)}}));
    EXPECT_EQ(rig->pipeline().counters().ports[0].refusals.get(), 0U);
}

TEST_F(Scheduling, ThePortShedsForUsOnlyWhileNoSenderStandsOut) {
    build(6000);
    rig->set("queue_limit.normal", "1000");
    rig->sgi->frames_at_a_time = 32;
    unsigned next = 0;
    const auto flood = [&](int turns, unsigned hog_every) {
        for (int turn = 0; turn < turns; turn++) {
            for (unsigned i = 0; i < std::min(rig->sgi->normal_wanted, 100U); i++, next++)
                rig->offer(
                    {.source = nth(crowd, next % hog_every == 0 ? 0 : next % 6000), .destination = normal.destination});
            rig->turn();
        }
    };
    flood(250, 6000);
    const uint64_t shed_by_us = rig->drops().at("queue_full");
    flood(20, 6000);
    EXPECT_EQ(rig->drops().at("queue_full"), shed_by_us);
    EXPECT_EQ(rig->sgi->sent.size(), 270U * 32);
    EXPECT_LE(rig->pipeline().counters().classes[0].queued.get(), 256U);
    flood(5, 2);
    EXPECT_EQ(rig->sgi->normal_wanted, Saturation::all);
    flood(30, 6000);
    rig->settle();
    EXPECT_EQ(rig->sgi->normal_wanted, Saturation::all);
}

TEST_F(Scheduling, ARingThatCannotBeEmptiedDoesNotStarveSending) {
    build(2);
    rig->sgi->frames_at_a_time = 16;
    offer(normal, 9000);
    rig->turn();
    EXPECT_EQ(rig->sgi->sent.size(), 4096U);
    rig->settle();
    EXPECT_EQ(rig->drops(), Drops{});
}

TEST_F(Scheduling, BearerCopiesKeepTheirOrderWhetherOrNotTheyWait) {
    for (const bool second_port : {false, true}) {
        build(3, {.second_port = second_port});
        rig->set("bearers.map_repeat", "off");
        std::vector<std::string> cells;
        for (int cell = 1; cell <= 3; cell++) {
            cells.push_back(std::to_string(cell));
            rig->call("bearer.add", {{"id", cells.back()}, {"to", fmt::format("10.201.0.{}:5000", cell)}});
        }
        rig->call("group.add", {{"id", crowd_group.text()},
                                {"addresses", crowd_group.text()},
                                {"bearers", cells},
                                {"delivery", second_port ? "both" : "bearer"}});
        FakePort& port = second_port ? *rig->mb2u : *rig->sgi;
        for (uint16_t number = 0; number < 1000;) {
            rig->set_priority(crowd.text(), name(by_urgency.at(number % 3)));
            for (const int end = number + 100; number < end; number++)
                rig->offer(talk.with(&Packet::source_port, number));
            port.room = number % 200 == 0 ? 250 : SIZE_MAX;
            rig->settle();
        }
        port.room = SIZE_MAX;
        rig->settle();
        std::map<Ip, unsigned> next;
        for (const Bytes& frame : port.sent) ASSERT_EQ(load_be16(&frame[62]), next[destination_ip(&frame[14])]++);
        EXPECT_EQ(port.sent.size(), 3000U);
        EXPECT_EQ(rig->unaccounted(), 0);
    }
}

TEST_F(Scheduling, FullRingIsBackPressureAndClassesLeaveInOrder) {
    build(3);
    rig->sgi->room = 0;
    for (const Packet& packet : {normal, talk, peril, emergency}) {
        offer(packet, 300);
        rig->settle();
    }
    for (int step = 0; step < 300; step++) {
        rig->sgi->room = 7;
        rig->settle();
    }
    const std::vector<Ip> order = sources();
    ASSERT_EQ(order.size(), 1500U);
    EXPECT_EQ(std::count(order.begin(), order.begin() + 300, emergency.source), 300);
    EXPECT_EQ(std::count(order.begin() + 300, order.begin() + 600, peril.source), 300);
    EXPECT_EQ(rig->drops(), Drops{});
}

TEST_F(Scheduling, NormalTrafficCannotTakeTheRaisedClassesBuffers) {
    build(50);
    rig->sgi->room = 0;
    for (int round = 0; round < 100; round++) {
        offer(talk, 200);
        rig->settle();
    }
    EXPECT_LE(rte_mempool_in_use_count(shared_pool()), 4096 + TxBuffer::capacity);
    offer(emergency, 4096);
    rig->settle();
    rig->sgi->room = 4096;
    rig->settle();
    EXPECT_EQ(sent_from(emergency), 4096U);
}

TEST_F(Scheduling, RateHoldsAcrossWorkersAndSoDoesPriority) {
    build(50, {.workers = 2, .toml = "rate = '9200kbit'"});  // 10,000 frames a second
    for (int ms = 0; ms < 1000; ms++) {
        offer(talk, 1, 0);
        offer(emergency, 8, 1);
        rig->run_for(millisecond);
    }
    EXPECT_NEAR(static_cast<double>(rig->sgi->sent.size()), 10000, 100);
    EXPECT_EQ(sent_from(emergency), 8000U);
}

TEST_F(Scheduling, BacklogOnOneWorkerSilencesLowerClassesOnAnother) {
    build(2, {.workers = 2, .toml = "rate = '9200kbit'"});
    offer(peril, 500, 1);
    rig->settle();
    offer(normal, 500, 0);
    rig->run_for(150 * millisecond);
    const std::vector<Ip> order = sources();
    ASSERT_EQ(order.size(), 1000U);
    EXPECT_EQ(std::count(order.begin(), order.begin() + 500, peril.source), 500);
}

TEST_F(Scheduling, SlowBearerHoldsUpNobodyElse) {
    build(3);
    rig->set("bearers.map_repeat", "off");
    rig->call("bearer.add", {{"id", "slow"}, {"to", "10.201.0.9:5000"}, {"rate", "114400bit"}});  // 100 frames a second
    rig->call(
        "group.add",
        {{"id", crowd_group.text()}, {"addresses", crowd_group.text()}, {"bearers", "slow"}, {"delivery", "both"}});
    for (int ms = 0; ms < 1000; ms++) {
        rig->offer(talk);
        rig->run_for(millisecond, millisecond);
    }
    EXPECT_EQ(sent_from(talk), 2000U);
    EXPECT_NEAR(static_cast<double>(rig->sgi->sent.size() - 2000), 100, 2);
    EXPECT_GT(rig->drops().at("too_old"), 600U);
}

TEST_F(Scheduling, BlockedSecondPortHoldsUpNobodyElse) {
    build(3, {.second_port = true});
    rig->call("bearer.add", {{"id", "cell"}, {"to", "10.201.0.9:5000"}});
    rig->call(
        "group.add",
        {{"id", crowd_group.text()}, {"addresses", crowd_group.text()}, {"bearers", "cell"}, {"delivery", "both"}});
    rig->mb2u->room = 0;
    offer(talk, 1000);
    rig->settle();
    EXPECT_EQ(sent_from(talk), 2000U);
    rig->mb2u->room = SIZE_MAX;
    rig->settle();
    EXPECT_EQ(rig->mb2u->sent.size(), 1001U);  // and the Map
}

TEST_F(Scheduling, FlooderLosesItsOwnPacketsEvenInEmergency) {
    build(2, {.toml = "rate = '920kbit'"});  // 1,000 frames a second
    rig->set("queue_limit.emergency", "64");
    const Packet flood = udp("10.45.0.7", "10.45.0.8");
    rig->set_priority(flood.source.text(), "emergency");
    for (int ms = 0; ms < 1000; ms++) {
        offer(flood, 20);
        if (ms % 20 == 0) offer(emergency, 3);
        rig->run_for(millisecond, millisecond);
    }
    EXPECT_EQ(sent_from(emergency), 150U);
    EXPECT_GT(rig->drops().at("queue_full"), 19000U);
}

TEST_F(Scheduling, SharesAreByBytesSentSoABigGroupCannotCrowdOutACall) {
    build(500, {.toml = "rate = '9200kbit'"});
    for (int ms = 0; ms < 1000; ms++) {
        rig->offer(talk);
        offer(normal, 2);
        rig->run_for(millisecond);
    }
    rig->run_for(300 * millisecond);
    EXPECT_EQ(sent_from(normal), 2000U);
    EXPECT_EQ(copies_each().size(), 1U);
}

TEST_F(Scheduling, StalePacketsAreDroppedButAStartedFanOutFinishes) {
    build(1000);
    rig->set("max_age.normal", "50ms");
    rig->sgi->room = 0;
    offer(normal, 5);
    rig->settle();
    offer(talk, 3);
    rig->run_for(49 * millisecond);
    EXPECT_EQ(rig->drops(), Drops{});
    rig->run_for(10 * millisecond);
    rig->sgi->room = SIZE_MAX;
    rig->settle();
    EXPECT_EQ(rig->drops(), (Drops{{"too_old", 8}}));

    rig->sgi->room = 10;
    rig->offer(talk);
    rig->run_for(100 * millisecond, 10 * millisecond);
    rig->sgi->room = SIZE_MAX;
    rig->settle();
    EXPECT_EQ(copies_each(), (std::map<size_t, size_t>{{1, 999}}));
}

TEST_F(Scheduling, FanOutSurvivesChangesToItsGroup) {
    build(1000);
    rig->offer(talk);
    for (unsigned i = 1; rig->turn(); i++) {
        rig->call("user.remove", {{"id", nth(crowd, i).text()}});         // served already
        rig->call("user.remove", {{"id", nth(crowd, 1000 - i).text()}});  // not yet
        ASSERT_LT(i, 20U);
    }
    EXPECT_EQ(copies_each().size(), 1U);
    EXPECT_EQ(copies_each().begin()->first, 1U);
    EXPECT_EQ(rig->sgi->sent.size(), 992U);
}

TEST_F(Scheduling, OrderHoldsWhileTheClassRisesAndFalls) {
    build(300);
    rig->set("max_age.normal", "off");
    const Packet call{.source = crowd, .destination = normal.destination};
    for (uint16_t number = 0; number < 240; number++) {
        if (number % 7 == 0) rig->set_priority(crowd.text(), name(by_urgency.at(number * 5U / 7 % 3)));
        rig->offer((number % 2 == 0 ? talk : call).with(&Packet::source_port, number));
        rig->sgi->room = number % 5 == 0 ? 200 : 0;
        rig->turn();
    }
    rig->sgi->room = SIZE_MAX;
    rig->settle();
    std::map<Ip, std::vector<unsigned>> numbers;
    for (const Bytes& frame : rig->sgi->sent) numbers[destination_ip(&frame[14])].push_back(load_be16(&frame[34]));
    EXPECT_EQ(numbers.size(), 300U);
    for (const auto& [member, got] : numbers) {
        ASSERT_EQ(got.size(), 120U);
        ASSERT_TRUE(std::is_sorted(got.begin(), got.end())) << member.text();
    }
}

TEST_F(Scheduling, LostLinkCountsAllThatWaited) {
    build(1000);
    rig->sgi->room = 0;
    offer(talk, 10);
    offer(emergency, 10);
    rig->settle();
    rig->sgi->up = false;
    rig->settle();
    EXPECT_EQ(rig->drops(), (Drops{{"link_down", 20}}));
    EXPECT_EQ(rte_mempool_in_use_count(shared_pool()), 0U);
}

}  // namespace
}  // namespace iops::test

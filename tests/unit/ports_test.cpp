// The parts of the ports that need no NIC. Each stand-in has the limits that the real driver's source shows.
#include <gtest/gtest.h>
#include <rte_thash.h>

#include <set>

#include "dataplane/packet/headers.hpp"
#include "dataplane/ports/pace.hpp"
#include "dataplane/ports/raised_queue.hpp"
#include "dataplane/ports/read_all.hpp"
#include "dataplane/ports/rss_key.hpp"
#include "tests/support/packet_builder.hpp"

namespace iops::test {
namespace {

unsigned settled(Pace& pace, Nanos per_frame) {
    for (int send = 0; send < 100; send++) {
        const unsigned frames = std::min(pace.frames(), max_burst);
        pace.note(frames, frames * per_frame);
    }
    return pace.frames();
}

TEST(Pace, FollowsTheCostOfSendingAndIgnoresOneInterruption) {
    Pace pace;
    pace.note(max_burst, 10 * millisecond);
    EXPECT_EQ(pace.frames(), PortIo::unpaced);
    EXPECT_NEAR(settled(pace, 1000), 44, 7);
    EXPECT_EQ(settled(pace, millisecond), 16U);
    EXPECT_EQ(settled(pace, 100), PortIo::unpaced);
}

TEST(ReadAll, AVectorDriversShortBurstIsNotAnEmptyRing) {
    for (const unsigned most : {32U, 64U}) {
        unsigned waiting = 300;
        const auto burst = [&](std::span<rte_mbuf*> frames) {
            const unsigned count = std::min({most, waiting, static_cast<unsigned>(frames.size())});
            return waiting -= count, count;
        };
        std::array<rte_mbuf*, max_burst> frames{};
        EXPECT_EQ(read_all(frames, burst), 256U);
        EXPECT_EQ(read_all(frames, burst), 44U);
        EXPECT_EQ(read_all(frames, burst), 0U);
    }
}

class SmallNic : public testing::Test {
protected:
    RaisedQueue::Install install(size_t room, bool takes_ipv6, bool takes_destinations) {
        return [=, this](RaisedQueue::Side side,
                         const Prefix& address) -> std::variant<RaisedQueue::Installed, std::string> {
            const bool is_source = side == RaisedQueue::Side::sender;
            if ((!takes_ipv6 && !address.address.is_v4()) || (!takes_destinations && !is_source)) return "no such rule";
            if (rules.size() == room) return "full";
            const auto rule = rules.insert((is_source ? "from " : "to ") + address.address.text());
            return RaisedQueue::Installed(this, [this, rule](void*) { rules.erase(rule); });
        };
    }
    static Prefix host(const char* text) { return Prefix::of(ip(text)); }

    using Rules = std::multiset<std::string>;
    Rules rules;
};

TEST_F(SmallNic, AnEmergencyTakesTheRulesOfALowerClassAndGivesThemBack) {
    RaisedQueue queue(install(4, false, true));
    Raised raised{{host("10.0.0.1"), Priority::imminent_peril}, {host("10.0.0.2"), Priority::imminent_peril}};
    EXPECT_EQ(queue.steer(raised).refused, 0U);
    const Rules before = rules;

    Raised more = raised;
    for (const char* address : {"10.0.0.9", "fd00::9", "239.1.0.1"}) more[host(address)] = Priority::emergency;
    const Protection protection = queue.steer(more);
    EXPECT_EQ(rules, (Rules{"from 10.0.0.9", "to 10.0.0.9", "to 239.1.0.1", "from 10.0.0.1"}));
    EXPECT_EQ(protection.rules, 4U);
    EXPECT_EQ(protection.refused, 5U);

    EXPECT_EQ(queue.steer(raised).why, "");
    EXPECT_EQ(rules, before);
}

TEST_F(SmallNic, OneThatMatchesOnOneSideGetsTheSenders) {
    RaisedQueue queue(install(8192, true, false));
    const Protection protection =
        queue.steer({{host("10.0.0.1"), Priority::emergency}, {host("10.0.0.2"), Priority::imminent_peril}});
    EXPECT_EQ(rules, (Rules{"from 10.0.0.1", "from 10.0.0.2"}));
    EXPECT_EQ(protection.why, "no such rule");
}

/// By DPDK's own Toeplitz hash.
unsigned queue_of(const Ip& source, const Ip& destination, unsigned table_size, unsigned queues) {
    std::vector<uint32_t> words;
    for (const Ip* address : {&source, &destination}) {
        for (size_t at = 0; at < address->bytes().size(); at += 4)
            words.push_back(__builtin_bswap32(load<uint32_t>(&address->bytes()[at])));
    }
    alignas(4) const RssKey key = source_only_key(table_size);
    return queue_at(rte_softrss(words.data(), static_cast<uint32_t>(words.size()), key.data()) % table_size, queues);
}

TEST(RssKey, OnlyTheSourceChoosesTheQueueAndSourcesSpread) {
    for (const unsigned table_size : {128U, 512U}) {
        for (const auto& [first, group] :
             {std::pair(ip("10.45.0.2"), ip("239.1.0.1")), {ip("fd00:45::2"), ip("ff05::1:1")}}) {
            std::array<unsigned, 4> loads{};
            for (unsigned number = 0; number < 200; number++) {
                const Ip source = nth(first, number);
                const unsigned queue = queue_of(source, group, table_size, 4);
                ASSERT_EQ(queue_of(source, nth(first, number * 7919), table_size, 4), queue);
                loads.at(queue)++;
            }
            for (const unsigned load : loads) EXPECT_NEAR(load, 50, 15) << first.text() << " " << table_size;
        }
    }
}

}  // namespace
}  // namespace iops::test

#include <gtest/gtest.h>
#include <sys/wait.h>

#include <csignal>
#include <fstream>

#include "dataplane/table/reader.hpp"
#include "dataplane/table/writer.hpp"
#include "tests/support/packet_builder.hpp"
#include "tests/support/scratch.hpp"

namespace iops::test {
namespace {

using table::Changes;
using table::Refused;

const Ip first_v4 = Ip4{0x00002d0a};
const Ip first_v6 = Ip6{0x450000fd, 0};
const Ip a_group = Ip4{0x010001ef};

std::vector<Ip> run_of(const Ip& first, unsigned count) {
    std::vector<Ip> addresses;
    for (unsigned i = 1; i <= count; i++) addresses.push_back(nth(first, i));
    return addresses;
}

Changes users(const std::vector<Ip>& addresses, std::optional<Priority> priority = Priority::normal) {
    Changes changes;
    for (const Ip& address : addresses) changes.users.push_back({address, priority});
    return changes;
}

Changes group_of(unsigned size, const Ip& address = a_group) {
    Changes changes;
    changes.groups.emplace_back().address = address;
    changes.groups[0].unicast = run_of(first_v4, size);
    return changes;
}

class Table : public testing::Test {
protected:
    void make(const table::Capacity& capacity) {
        segment = table::Segment::create(scratch / "table", capacity);
        writer.emplace(segment, table::Writer::Options{.patience = std::chrono::milliseconds(5)});
        reader.emplace(segment);
    }
    table::UserValue find(const Ip& address) {
        return address.visit([&](auto key) { return reader->user(key); });
    }
    size_t count_found(const std::vector<Ip>& addresses) {
        return static_cast<size_t>(
            std::count_if(addresses.begin(), addresses.end(), [&](const Ip& each) { return bool(find(each)); }));
    }
    /// The members must be the whole run that `group_of` makes.
    size_t group_size() {
        const table::Group* group = reader->group(a_group.as<Ip4>());
        if (group == nullptr) return 0;
        const auto members = group->unicast<Ip4>();
        EXPECT_EQ(std::vector<Ip>(members.begin(), members.end()), run_of(first_v4, group->unicast_count));
        return members.size();
    }
    void churn_group(unsigned rounds) {
        for (unsigned round = 0; round < rounds; round++) writer->apply(group_of(1000 + round % 2));
    }

    Scratch scratch;
    std::shared_ptr<table::Segment> segment;
    std::optional<table::Writer> writer;
    std::optional<table::Reader> reader;
};

TEST_F(Table, HoldsAMillionUsersInUnder200BytesEach) {
    make({1'000'000, 125'000, 64'000'000});
    EXPECT_LT(std::filesystem::file_size(scratch / "table"), 200'000'000U);
    for (const Ip& first : {first_v4, first_v6}) {
        const std::vector<Ip> all = run_of(first, 1'000'000);
        writer->apply(users(all));
        EXPECT_EQ(count_found(all), all.size());
        EXPECT_FALSE(find(nth(first, 1'000'001)));
    }
    writer->apply(group_of(10'000));
    EXPECT_EQ(group_size(), 10'000U);
}

TEST_F(Table, WhenFullRefusesTheChangeAndKeepsWhatItHas) {
    make({100, 1, 65536});
    writer->apply(users(run_of(first_v4, 100)));
    writer->apply(group_of(10));
    Changes too_many = users(run_of(first_v4, 101), Priority::emergency);
    too_many.groups = group_of(20).groups;
    EXPECT_THROW(writer->apply(too_many), Refused);
    EXPECT_THROW(writer->apply(group_of(1, nth(a_group, 1))), Refused);
    EXPECT_THROW(writer->apply(group_of(13'000)), Refused);
    EXPECT_EQ(count_found(run_of(first_v4, 101)), 100U);
    EXPECT_EQ(find(nth(first_v4, 1)).priority(), Priority::normal);
    EXPECT_EQ(group_size(), 10U);

    Changes move = users({nth(first_v4, 101)});
    move.users.push_back({nth(first_v4, 1), std::nullopt});
    writer->apply(move);
    EXPECT_TRUE(find(nth(first_v4, 101)));
}

TEST_F(Table, FailureToStoreLeavesItAsItWas) {
    make({100, 10, 65536});
    writer->apply(group_of(10));
    for (int i = 0; i < 100; i++) {
        EXPECT_THROW(writer->apply(group_of(5000), [] { throw std::logic_error("disk full"); }), std::logic_error);
    }
    EXPECT_EQ(group_size(), 10U);
}

TEST_F(Table, KeysThatShareABucketAreAllFound) {
    make({320, 1, 65536});
    std::vector<Ip> crowded;
    for (uint32_t step = 1; crowded.size() < 300; step++) {
        if (table::hash(nth(first_v4, step).as<Ip4>()) >> 26U == 63) crowded.push_back(nth(first_v4, step));
    }
    writer->apply(users(crowded));
    EXPECT_EQ(count_found(crowded), 300U);
    writer->apply(users({crowded.begin(), crowded.end() - 1}, std::nullopt));
    EXPECT_EQ(count_found(crowded), 1U);
    EXPECT_TRUE(find(crowded.back()));
}

/// `Index::find` would hide a wrong slot, by searching on.
template <class Match>
void expect_every_slot_is_matched() {
    const auto fill_and_match = [](auto& bucket, const auto& keys) {
        for (unsigned slot = 0; slot < bucket.slots; slot++) bucket.set_key(slot, keys[slot]);
        for (unsigned slot = 0; slot < bucket.slots; slot++) EXPECT_EQ(Match::slot(bucket, keys[slot]), slot);
        EXPECT_LT(Match::slot(bucket, keys.back()), bucket.slots);
    };
    table::Bucket<Ip4> v4{};
    fill_and_match(v4, std::vector<Ip4>{{1}, {0x101}, {0x10001}, {0x1000001}, {~0U}, {2}, {3}, {1U << 31U}, {9}});
    const std::vector<Ip6> keys{{1, 2}, {1, 2 + (1ULL << 32U)}, {3, 2}, {3, 2 + (1ULL << 32U)}};
    table::Bucket<Ip6> v6{};
    fill_and_match(v6, keys);
    for (unsigned normal = 0; normal < v6.slots; normal++) {
        for (unsigned slot = 0; slot < v6.slots; slot++)
            v6.values[slot] = table::UserValue::of({}, slot == normal ? Priority::normal : Priority::emergency).bits;
        for (unsigned at = 0; at < keys.size(); at++) EXPECT_EQ(Match::has_normal(v6, keys[at]), at == normal);
    }
}

TEST(BucketMatch, NamesTheSlotOfEachKey) {
    expect_every_slot_is_matched<table::PortableMatch>();
#if defined(__x86_64__)
    expect_every_slot_is_matched<table::Sse4Match>();
    if (table::cpu_has_avx2()) expect_every_slot_is_matched<table::Avx2Match>();
    if (table::cpu_has_avx512()) expect_every_slot_is_matched<table::Avx512Match>();
#elif defined(__aarch64__)
    expect_every_slot_is_matched<table::NeonMatch>();
#endif
}

TEST_F(Table, NormalMapHoldsOnlyNormalUsersAndRunningOutOfPagesIsHarmless) {
    make({100, 1, 65536});
    std::vector<Ip> scattered;
    for (uint32_t i = 0; i < 100; i++) scattered.push_back(nth(first_v4, i << 16U));
    writer->apply(users(scattered));
    EXPECT_EQ(count_found(scattered), 100U);
    const auto mapped = [&](const Ip& address) { return reader->normal_map<Ip4>().has(address.as<Ip4>()); };
    EXPECT_TRUE(mapped(scattered[0]) && mapped(scattered[1]));
    EXPECT_FALSE(mapped(nth(scattered[0], 1)) || mapped(scattered[99]));
    writer->apply(users({scattered[0]}, Priority::imminent_peril));
    writer->apply(users({scattered[1]}, std::nullopt));
    EXPECT_FALSE(mapped(scattered[0]) || mapped(scattered[1]));
}

TEST_F(Table, MemoryThatAReaderHoldsIsNotReused) {
    make({100, 10, 65536});
    writer->apply(group_of(999));
    reader->enter();
    const table::Group* held = reader->group(a_group.as<Ip4>());
    EXPECT_THROW(churn_group(100), Refused);
    EXPECT_EQ(held->unicast_count, 999U);
    reader->leave();  // as a worker does before it sleeps
    churn_group(1000);
}

TEST_F(Table, DeadReaderHoldsNothingUp) {
    make({100, 10, 65536});
    const pid_t child = fork();
    if (child == 0) {
        table::Reader doomed(segment);
        doomed.enter();
        static_cast<void>(raise(SIGKILL));
    }
    waitpid(child, nullptr, 0);
    ASSERT_NE(segment->header().readers[1].epoch, 0U);
    churn_group(1000);
    EXPECT_EQ(group_size(), 1001U);
}

TEST_F(Table, AnotherFormatOrSizeIsRefused) {
    make({100, 10, 65536});
    const auto open = [&] { return table::Segment::open(scratch / "table", table::Segment::Access::read); };
    EXPECT_NE(open(), nullptr);
    segment->header().version++;
    EXPECT_THROW(open(), Refused);
    segment->header().version--;
    segment->header().boot_id[0] ^= 1;
    EXPECT_THROW(open(), Refused);
    segment->header().boot_id[0] ^= 1;
    std::ofstream(scratch / "table", std::ios::app) << "more";
    EXPECT_THROW(open(), Refused);
}

/// The update adds enough to outgrow a level, raises some users, removes others, and replaces a group and the runtime
/// configuration.
TEST_F(Table, SurvivesAWriterKilledAtEveryStep) {
    const std::vector<Ip> staying = run_of(first_v6, 80);
    const std::vector<Ip> leaving = run_of(nth(first_v6, 1000), 10);
    const std::vector<Ip> coming = run_of(nth(first_v6, 2000), 20);
    Changes update = users(coming);
    for (const Ip& address : leaving) update.users.push_back({address, std::nullopt});
    update.users.push_back({staying[0], Priority::emergency});
    update.groups = group_of(51).groups;
    update.runtime_config = "new";

    unsigned steps = 0;
    for (bool killed = true; killed; steps++) {
        SCOPED_TRACE(steps);
        make({400, 10, 65536});
        Changes before = group_of(50);
        before.runtime_config = "old";
        for (const Changes& changes : {users(staying), users(leaving), before}) writer->apply(changes);

        const pid_t child = fork();
        if (child == 0) {
            table::Writer(segment, {.step =
                                        [left = steps]() mutable {
                                            if (left-- == 0) static_cast<void>(raise(SIGKILL));
                                        }})
                .apply(update);
            _exit(0);
        }
        int status = 0;
        waitpid(child, &status, 0);
        killed = WIFSIGNALED(status);

        reader->enter();
        ASSERT_EQ(count_found(staying), staying.size());
        ASSERT_TRUE(group_size() == 50 || group_size() == 51);
        ASSERT_TRUE(reader->runtime_config() == "old" || reader->runtime_config() == "new");
        reader->leave();

        writer.emplace(segment, table::Writer::Options{});
        writer->apply(update);
        ASSERT_EQ(count_found(staying) + count_found(coming), 100U);
        ASSERT_EQ(writer->user_addresses().size(), 100U);
        ASSERT_EQ(find(staying[0]).priority(), Priority::emergency);
        ASSERT_EQ(group_size(), 51U);
        ASSERT_EQ(writer->heap_bytes_used(), 6 * table::line_bytes);  // nothing that the dead writer took is lost
        ASSERT_EQ(reader->raises() % 2, 0U);
    }
    EXPECT_GT(steps, 200U);
}

}  // namespace
}  // namespace iops::test

// Readers against a writer that reuses every slot and record as fast as it can. Built with ThreadSanitizer.
#include <gtest/gtest.h>

#include <random>
#include <thread>

#include "dataplane/table/reader.hpp"
#include "dataplane/table/writer.hpp"
#include "tests/support/scratch.hpp"

namespace iops::test {
namespace {

constexpr uint32_t staying = 150;  ///< users below this number never leave
constexpr uint32_t user_count = 900;
constexpr uint32_t group_count = 8;

template <class Address>
Address address_of(uint32_t number) {
    const uint32_t scattered = (number + 1) * 0x01000193U;  // so that buckets overflow
    if constexpr (family_of<Address> == Family::v4) {
        return {scattered};
    } else {
        return {scattered % 7 + 1, scattered};
    }
}

/// Each user only ever has one class, so a value from a reused slot shows.
Priority class_of(uint32_t number) {
    return static_cast<Priority>(number % 3);
}

/// Every field of a record follows from its group and its version, so a torn or reused one shows.
template <class Address>
table::GroupChange group_version(uint32_t group, uint16_t version) {
    table::GroupChange change;
    change.address = address_of<Address>(group);
    change.tunnel_port = version;
    change.bearers = {table::BearerId{group}};
    change.unicast.assign(version % 40U + 1, address_of<Address>(version));
    return change;
}

template <class Address>
void check_table(const table::Reader& reader, std::minstd_rand& random) {
    const table::Index<Address> users = reader.users<Address>();
    const auto group_number = static_cast<uint32_t>(random() % group_count);
    const table::Group* group = reader.group(address_of<Address>(group_number));
    for (int i = 0; i < 32; i++) {
        const auto number = static_cast<uint32_t>(random() % user_count);
        const Address key = address_of<Address>(number);
        const table::UserValue user{users.template find<table::PortableMatch>(users.home(key), key)};
        if constexpr (family_of<Address> == Family::v4) {
            ASSERT_TRUE(!reader.normal_map<Ip4>().has(key) || class_of(number) == Priority::normal);
        } else {
            ASSERT_TRUE(!table::PortableMatch::has_normal(users.bucket(users.home(key)), key) ||
                        class_of(number) == Priority::normal);
        }
        ASSERT_TRUE(user || number >= staying) << "missed a user who stayed";
        ASSERT_TRUE(!user || user.priority() == class_of(number)) << "saw another user's entry";
    }
    ASSERT_NE(group, nullptr);
    ASSERT_EQ(group->bearers()[0], table::BearerId{group_number});
    ASSERT_EQ(group->unicast_count, group->tunnel_port % 40U + 1);
    for (const Address member : group->unicast<Address>()) ASSERT_EQ(member, address_of<Address>(group->tunnel_port));
}

void set_user(table::Changes& changes, uint32_t number, bool present) {
    const auto priority = present ? std::optional(class_of(number)) : std::nullopt;
    changes.users.push_back({address_of<Ip4>(number), priority});
    changes.users.push_back({address_of<Ip6>(number), priority});
}

void set_group(table::Changes& changes, uint32_t group, uint16_t version) {
    changes.groups.push_back(group_version<Ip4>(group, version));
    changes.groups.push_back(group_version<Ip6>(group, version));
}

TEST(TableStress, ReadersNeverSeeATornOrReusedEntryNorMissOneThatStayed) {
    const Scratch scratch;
    const auto segment = table::Segment::create(scratch / "table", {user_count, group_count, 65536});
    table::Writer writer(segment, {.patience = std::chrono::seconds(30)});
    table::Changes first;
    for (uint32_t number = 0; number < staying; number++) set_user(first, number, true);
    for (uint32_t group = 0; group < group_count; group++) set_group(first, group, 0);
    writer.apply(first);

    std::atomic<bool> done = false;
    std::atomic<uint64_t> spans = 0;
    const auto read = [&](unsigned seed) {
        table::Reader reader(segment);
        std::minstd_rand random(seed);
        while (!done.load(std::memory_order_relaxed) && !HasFailure()) {
            reader.enter();
            check_table<Ip4>(reader, random);
            check_table<Ip6>(reader, random);
            if (random() % 4 == 0) reader.leave();
            spans.fetch_add(1, std::memory_order_relaxed);
        }
    };
    std::array readers{std::thread(read, 1), std::thread(read, 2)};
    std::minstd_rand random(3);  // NOLINT(cert-msc32-c,cert-msc51-cpp): seeded on purpose
    for (uint32_t round = 0; (round < 20'000 || spans.load(std::memory_order_relaxed) < 20'000) && !HasFailure();
         round++) {
        table::Changes changes;
        set_user(changes, staying + static_cast<uint32_t>(random() % (user_count - staying)), random() % 4 != 0);
        set_group(changes, static_cast<uint32_t>(random() % group_count), static_cast<uint16_t>(round));
        writer.apply(changes);
    }
    done = true;
    for (std::thread& reader : readers) reader.join();
    EXPECT_GT(segment->header().users[0].current, 0U) << "the index should have grown under the readers";
}

}  // namespace
}  // namespace iops::test

// Bulk lookups of random users: our table beside DPDK's rte_hash in lock-free mode and TBB's concurrent_hash_map.
#include <benchmark/benchmark.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <tbb/concurrent_hash_map.h>

#include <random>

#include "tests/support/rig.hpp"

namespace iops::bench {
namespace {

constexpr size_t bulk = RTE_HASH_LOOKUP_BULK_MAX;

template <class Address>
Address user_address(uint32_t number) {
    static const Ip first = test::ip(family_of<Address> == Family::v4 ? "10.32.0.1" : "fd00:45::1");
    return test::nth(first, number).as<Address>();
}

/// Runs `look_up`, which returns how many of a bulk of keys it found.
template <class Address, class LookUp>
void time_lookups(benchmark::State& state, LookUp look_up) {
    std::minstd_rand random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp): the same keys for each table
    std::vector<Address> keys(size_t{1} << 20U);
    for (Address& key : keys)
        key = user_address<Address>(static_cast<uint32_t>(random() % static_cast<uint64_t>(state.range(0))));
    size_t at = 0;
    for ([[maybe_unused]] auto iteration : state) {
        if (look_up(std::span<const Address>(keys).subspan(at, bulk)) != bulk)
            return state.SkipWithError("a key was missed");
        at = (at + bulk) % keys.size();
    }
    state.counters["time/lookup"] = {bulk, benchmark::Counter::kIsIterationInvariantRate | benchmark::Counter::kInvert};
}

template <class Match, class Address>
size_t find_all(const table::Index<Address>& users, std::span<const Address> keys) {
    std::array<uint32_t, bulk> homes;
    users.prepare(keys, homes.data());
    size_t found = 0;
    for (size_t i = 0; i < bulk; i++) found += users.template find<Match>(homes[i], keys[i]) != 0 ? 1 : 0;
    return found;
}

#if defined(__x86_64__)
template <class Address>
[[IOPS_AVX2, gnu::flatten]] size_t find_all_avx2(const table::Index<Address>& users, std::span<const Address> keys) {
    return find_all<table::Avx2Match>(users, keys);
}
#endif

template <class Address>
void lookup_ours(benchmark::State& state) {
    const test::Scratch scratch;
    const auto segment = table::Segment::create(scratch / "table", {1'100'000, 1, 65536});
    table::Changes changes;
    for (uint32_t i = 0; i < state.range(0); i++) changes.users.push_back({user_address<Address>(i), Priority::normal});
    table::Writer(segment, {}).apply(changes);
    table::Reader reader(segment);
    auto find = find_all<table::PortableMatch, Address>;
#if defined(__x86_64__)
    if (table::cpu_has_avx2()) find = find_all_avx2<Address>;
#endif
    time_lookups<Address>(state, [&](std::span<const Address> keys) {
        reader.enter();
        return find(reader.users<Address>(), keys);
    });
}

template <class Address>
void lookup_rte_hash(benchmark::State& state) {
    rte_hash_parameters parameters{};
    parameters.name = "users";
    parameters.entries = static_cast<uint32_t>(state.range(0) * 3 / 2);
    parameters.key_len = sizeof(Address);
    parameters.hash_func = [](const void* key, uint32_t, uint32_t seed) {
        return rte_hash_crc(key, sizeof(Address), seed);
    };
    parameters.socket_id = SOCKET_ID_ANY;
    parameters.extra_flag = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF;
    const Handle<rte_hash, rte_hash_free> hash(rte_hash_create(&parameters));
    if constexpr (family_of<Address> ==
                  Family::v4) {  // it has a fast comparison of its own for 16 bytes, but not for 4
        rte_hash_set_cmp_func(hash.get(), [](const void* a, const void* b, size_t) {
            return std::memcmp(a, b, sizeof(Address)) != 0 ? 1 : 0;
        });
    }
    for (uint32_t i = 0; i < state.range(0); i++) {
        const auto key = user_address<Address>(i);
        rte_hash_add_key_data(hash.get(), &key, &parameters);
    }
    time_lookups<Address>(state, [&](std::span<const Address> keys) {
        std::array<const void*, bulk> pointers;
        std::array<void*, bulk> values;
        for (size_t i = 0; i < bulk; i++) pointers[i] = &keys[i];
        uint64_t hits = 0;
        return static_cast<size_t>(rte_hash_lookup_bulk_data(hash.get(), pointers.data(), bulk, &hits, values.data()));
    });
}

template <class Address>
void lookup_tbb(benchmark::State& state) {
    struct Hashing {
        static size_t hash(const Address& key) { return rte_hash_crc(&key, sizeof key, 0); }
        static bool equal(const Address& a, const Address& b) { return a == b; }
    };
    using Map = tbb::concurrent_hash_map<Address, uint32_t, Hashing>;
    Map map(static_cast<size_t>(state.range(0)));
    for (uint32_t i = 0; i < state.range(0); i++) map.emplace(user_address<Address>(i), i);
    time_lookups<Address>(state, [&](std::span<const Address> keys) {
        return static_cast<size_t>(std::count_if(keys.begin(), keys.end(), [&](const Address& key) {
            typename Map::const_accessor entry;
            return map.find(entry, key);
        }));
    });
}

BENCHMARK(lookup_ours<Ip4>)->Arg(10'000)->Arg(1'000'000);
BENCHMARK(lookup_rte_hash<Ip4>)->Arg(10'000)->Arg(1'000'000);
BENCHMARK(lookup_tbb<Ip4>)->Arg(10'000)->Arg(1'000'000);
BENCHMARK(lookup_ours<Ip6>)->Arg(10'000)->Arg(1'000'000);
BENCHMARK(lookup_rte_hash<Ip6>)->Arg(10'000)->Arg(1'000'000);
BENCHMARK(lookup_tbb<Ip6>)->Arg(10'000)->Arg(1'000'000);

}  // namespace
}  // namespace iops::bench

// Nanoseconds a packet in each stage, by table size, group size and packet size. The stages are timed by the
// pipeline's own cycle counters, between a port that copies frames in and one that only frees them.
#include <benchmark/benchmark.h>

#include <random>

#include "common/error.hpp"
#include "tests/support/rig.hpp"

namespace iops::bench {
namespace {

using test::Bytes;
using test::nth;

class ReplayPort : public PortIo {
public:
    std::vector<Bytes> frames;
    size_t due = 0;

    [[nodiscard]] unsigned receive_queues() const override { return 1; }
    unsigned receive(unsigned /*queue*/, std::span<rte_mbuf*> buffers) override {
        buffers = buffers.first(std::min(buffers.size(), std::exchange(due, 0)));
        if (buffers.empty() || !take_buffers(pool(), buffers.data(), buffers.size())) return 0;
        for (rte_mbuf* buffer : buffers) {
            const Bytes& frame = frames[next_++ % frames.size()];
            std::memcpy(start_frame(buffer, frame.size()), frame.data(), frame.size());
        }
        return static_cast<unsigned>(buffers.size());
    }
    unsigned transmit(unsigned /*queue*/, std::span<rte_mbuf*> buffers) override {
        rte_mempool_put_bulk(pool(), reinterpret_cast<void**>(buffers.data()), static_cast<unsigned>(buffers.size()));
        return static_cast<unsigned>(buffers.size());
    }
    [[nodiscard]] bool is_up() const override { return true; }
    [[nodiscard]] rte_mempool* pool() const override { return test::shared_pool(); }

private:
    size_t next_ = 0;
};

struct Workload {
    bool v6;
    uint32_t users;
    uint32_t group_size;  ///< 0: private calls
    uint32_t payload_bytes;
    bool on_bearer;

    bool operator==(const Workload&) const = default;
};

struct Scene {
    explicit Scene(const Workload& of) : workload(of), rig({.toml = "ipv6_prefix_length = 64", .max_users = of.users}) {
        const auto address_of = [&](uint32_t user) {
            return of.v6 ? test::nth_prefix(test::ip("fd00:45::1"), user) : nth(test::ip("10.32.0.1"), user);
        };
        const Ip first_group = test::ip(of.v6 ? "ff05::1:1" : "239.1.0.1");
        rig.call("bearer.add", {{"id", "cell"}, {"to", "10.201.0.9:5000"}});
        for (uint32_t user = 0; user < of.users; user++) {
            std::vector<std::string> groups;
            if (of.group_size != 0) groups = {nth(first_group, user / of.group_size).text()};
            if (of.group_size != 0 && user % of.group_size == 0) {
                rig.call("group.add",
                         {{"id", groups[0]},
                          {"addresses", groups},
                          {"bearers", "cell"},
                          {"delivery", of.on_bearer ? "bearer" : "auto"}},
                         false);
            }
            rig.add_user(std::to_string(user), address_of(user), groups, false);
        }
        rig.publish();
        if (of.users == 0) throw Error("a workload needs users");
        std::minstd_rand random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp): the same traffic every time
        for (uint32_t i = 0; i < std::clamp(of.users, 8192U, 262144U); i++) {
            const auto talker = static_cast<uint32_t>(random() % of.users);
            const Ip to = of.group_size != 0 ? nth(first_group, talker / of.group_size)
                                             : address_of(static_cast<uint32_t>(random() % of.users));
            io->frames.push_back(
                test::Packet{.source = address_of(talker), .destination = to, .payload = Bytes(of.payload_bytes)}
                    .frame());
        }
        rig.change_snapshot([&](Snapshot& snapshot) { snapshot.ports[0].io = io; });
    }

    Workload workload;
    test::Rig rig;
    std::shared_ptr<ReplayPort> io = std::make_shared<ReplayPort>();
};

std::unique_ptr<Scene> last_scene;

void time_stage(benchmark::State& state, Stage stage, const Workload& workload) {
    if (!last_scene || last_scene->workload != workload) {
        last_scene.reset();
        last_scene = std::make_unique<Scene>(workload);
    }
    const Counters& counters = last_scene->rig.pipeline().counters();
    // Replicating and transmitting are per frame sent; the stages before them per packet received.
    const Counter& packets = stage >= Stage::replicate ? counters.ports[0].sent : counters.ports[0].received;
    const Counter& cycles = counters.cycles.at(static_cast<size_t>(stage));
    const uint64_t packets_before = packets.get();
    const uint64_t cycles_before = cycles.get();
    for ([[maybe_unused]] auto iteration : state) {
        last_scene->io->due = workload.group_size != 0 && !workload.on_bearer ? 16 : max_burst;
        while (last_scene->rig.turn() && counters.classes[0].queued.get() != 0) {
        }
    }
    if (!last_scene->rig.drops().empty()) return state.SkipWithError("packets were dropped");
    state.counters["ns/packet"] = static_cast<double>(cycles.get() - cycles_before) * 1e9 /
                                  static_cast<double>(rte_get_tsc_hz()) /
                                  static_cast<double>(packets.get() - packets_before);
}

void add_cases(const Workload& workload, std::initializer_list<Stage> stages) {
    for (const Stage stage : stages) {
        const std::string name = fmt::format("{}/{}/users:{}/{}/payload:{}", stage_names.at(static_cast<size_t>(stage)),
                                             workload.v6 ? "ipv6" : "ipv4", workload.users,
                                             workload.on_bearer         ? "bearer"
                                             : workload.group_size != 0 ? fmt::format("group:{}", workload.group_size)
                                                                        : "private",
                                             workload.payload_bytes);
        // NOLINTNEXTLINE(clang-analyzer-cplusplus.NewDeleteLeaks): the library owns what it registers
        benchmark::RegisterBenchmark(name.c_str(), time_stage, stage, workload);
    }
}

}  // namespace
}  // namespace iops::bench

int main(int argc, char** argv) {
    using namespace iops;
    using bench::add_cases;
    test::shared_pool();
    for (const bool v6 : {false, true}) {
        for (const uint32_t users : {10'000, 1'000'000})
            add_cases({v6, users, 0, 73, false}, {Stage::parse, Stage::classify, Stage::transmit});
        for (const uint32_t size : {10, 50, 1000})
            add_cases({v6, 10'000, size, 73, false}, {Stage::classify, Stage::replicate});
        add_cases({v6, 10'000, 0, 1400, false}, {Stage::parse, Stage::classify});
        add_cases({v6, 10'000, 50, 1400, false}, {Stage::replicate});
        for (const uint32_t bytes : {73, 1400}) add_cases({v6, 10'000, 50, bytes, true}, {Stage::replicate});
    }
    benchmark::Initialize(&argc, argv);
    benchmark::RunSpecifiedBenchmarks();
    bench::last_scene.reset();
}

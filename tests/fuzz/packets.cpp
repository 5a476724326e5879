// Fuzzes the packet path. Whatever comes in, the portable and the fastest code must send the same bytes, every packet
// must be counted, and no buffer may be lost.
#include "common/error.hpp"
#include "tests/support/rig.hpp"

namespace iops::test {
namespace {

std::unique_ptr<Rig> make_rig(const SimdLoops& simd) {
    auto rig = std::make_unique<Rig>(
        Rig::Options{.simd = &simd, .toml = "application_pools = ['10.96.0.0/11', 'fd00:46::/40']", .max_users = 16});
    rig->call("bearer.add", {{"id", "v4"}, {"to", "10.201.0.9:5000"}});
    rig->call("bearer.add", {{"id", "v6"}, {"to", "[fd00:201::9]:5000"}});
    rig->call("group.add",
              {{"id", "g"}, {"addresses", {"239.1.0.1", "ff05::1"}}, {"bearers", {"v4", "v6"}}, {"delivery", "both"}});
    for (const std::string host : {"1", "2", "3"}) {
        rig->call("user.add", {{"id", host}, {"addresses", {"10.45.0." + host, "fd00:45::" + host}}, {"groups", "g"}});
    }
    return rig;
}

/// Random bytes rarely get past the first checks, so the first byte can ask for them to be put right.
Bytes shaped(uint8_t wishes, std::span<const uint8_t> bytes) {
    Bytes frame(bytes.begin(), bytes.end());
    const bool v4 = (wishes & 1U) != 0;
    if ((wishes & 2U) == 0 || frame.size() < 80) return frame;
    const Ip source = ip(v4 ? "10.45.0.1" : "fd00:45::1");
    const Ip destination = ip(
        std::array{v4 ? "10.45.0.2" : "fd00:45::2", v4 ? "10.109.0.2" : "fd00:46::2", v4 ? "239.1.0.1" : "ff05::1"}.at(
            (wishes >> 2U & 3U) % 3));
    uint8_t* header = &frame[ethernet_bytes];
    store_be16(&frame[ethertype_at], v4 ? 0x0800 : 0x86dd);
    header[0] = (header[0] & 0x0fU) | (v4 ? 0x40 : 0x60);
    std::copy(destination.bytes().begin(), destination.bytes().end(),
              std::copy(source.bytes().begin(), source.bytes().end(), header + (v4 ? 12 : 8)));
    if ((wishes & 16U) != 0) store_be16(header + (v4 ? 2 : 4), frame.size() - (v4 ? 14 : 54));
    if (v4) IpHeader<Ip4>::seal(header);
    return frame;
}

}  // namespace
}  // namespace iops::test

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace iops;
    static const auto* const rigs =
        new std::array{test::make_rig(usable_simd_loops().front()), test::make_rig(usable_simd_loops().back())};
    if (size == 0) return 0;
    const test::Bytes frame = test::shaped(data[0], {data + 1, size - 1});
    for (const auto& rig : *rigs) {
        rig->sgi->sent.clear();
        rig->now += millisecond;
        for (int copies = (data[0] & 32U) != 0 ? 9 : 1; copies > 0; copies--)
            rig->sgi->offer(frame, 0, (data[0] & 64U) != 0 ? 50 : 2048);
        rig->settle();
        if (rig->unaccounted() != 0) throw Error("a packet was not counted");
    }
    if (rigs->front()->sgi->sent != rigs->back()->sgi->sent) throw Error("the instruction sets disagree");
    if (rte_mempool_in_use_count(test::shared_pool()) != 0) throw Error("a buffer was lost");
    return 0;
}

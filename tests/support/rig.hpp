// The real registry, table and pipeline in one process, with a clock and ports that the caller controls.
#pragma once

#include <deque>

#include "common/json.hpp"
#include "control/registry/registry.hpp"
#include "dataplane/pipeline.hpp"
#include "dataplane/table/writer.hpp"
#include "tests/support/packet_builder.hpp"
#include "tests/support/scratch.hpp"

namespace iops::test {

/// Starts DPDK on first use.
rte_mempool* shared_pool();

class FakePort : public PortIo {
public:
    std::array<std::deque<rte_mbuf*>, 2> waiting;  ///< by queue
    std::vector<Bytes> sent;
    size_t room = SIZE_MAX;  ///< frames that the transmit ring will still take
    unsigned frames_at_a_time = unpaced;
    unsigned normal_wanted = UINT_MAX;
    unsigned queues = 1;
    bool up = true;

    FakePort() = default;
    FakePort(const FakePort&) = delete;
    FakePort& operator=(const FakePort&) = delete;
    ~FakePort() override;

    /// `segment_bytes` cuts the frame into a chain of buffers.
    void offer(const Bytes& frame, unsigned queue = 0, size_t segment_bytes = 2048);

    [[nodiscard]] unsigned receive_queues() const override { return queues; }
    unsigned receive(unsigned queue, std::span<rte_mbuf*> frames) override;
    unsigned transmit(unsigned queue, std::span<rte_mbuf*> frames) override;
    [[nodiscard]] unsigned pace(unsigned /*queue*/) const override { return frames_at_a_time; }
    void expect_normal(unsigned /*queue*/, unsigned most) override { normal_wanted = most; }
    [[nodiscard]] bool is_up() const override { return up; }
    [[nodiscard]] rte_mempool* pool() const override { return shared_pool(); }
};

using Drops = std::map<std::string, uint64_t>;

class Rig {
public:
    struct Options {
        const SimdLoops* simd = &usable_simd_loops().back();
        unsigned workers = 1;
        bool second_port = false;
        std::string toml{};  ///< further keys of [sgi], and further tables
        uint32_t max_users = 20000;
    };

    static inline const std::array<Ip, 2> own_address{Ip(Ip4{0x0200c80a}), Ip(Ip6{0x0200fd, 2ULL << 56U})};

    explicit Rig(const Options& options);
    Rig(const Rig&) = delete;
    Rig& operator=(const Rig&) = delete;
    ~Rig();

    /// Runs a method of the control socket, and publishes it unless told not to yet.
    void call(std::string_view method, const Json& params, bool publish_now = true);
    /// The same for a command that is no method.
    void change(const std::function<void(Registry&)>& command);
    void publish();
    void add_user(const std::string& id, const Ip& address, const std::vector<std::string>& groups = {},
                  bool publish_now = true);
    /// A group called after its address, with `size` members from `first_member` on, each called after its own.
    void add_group(const Ip& address, const Ip& first_member, unsigned size);
    void set(const std::string& key, const std::string& value) { call("set", {{"key", key}, {"value", value}}); }
    void set_priority(const std::string& id, std::string_view priority) {
        call("user.priority", {{"id", id}, {"priority", priority}});
    }
    /// Gives the workers a copy of the site that `change` has altered.
    void change_snapshot(const std::function<void(Snapshot&)>& change);

    void offer(const Packet& packet, unsigned queue = 0) const { sgi->offer(packet.frame(), queue); }
    /// One turn of each worker. True if any moved a packet.
    bool turn();
    void settle();
    /// Turns, with the clock moving in steps.
    void run_for(Nanos time, Nanos step = 100 * microsecond);
    /// Offers the frame, settles, and returns what left by the SGi port.
    std::vector<Bytes> forward(const Bytes& frame);

    /// Those that are not zero.
    [[nodiscard]] Drops drops() const;
    /// Packets that came in and are neither sent, queued nor counted as dropped. Always 0.
    [[nodiscard]] int64_t unaccounted() const;
    [[nodiscard]] Pipeline& pipeline(unsigned worker = 0) const { return *pipelines_.at(worker); }
    [[nodiscard]] const Snapshot& snapshot() const { return *snapshot_; }
    void stop();

    Nanos now = second;
    std::shared_ptr<FakePort> sgi = std::make_shared<FakePort>();
    std::shared_ptr<FakePort> mb2u = std::make_shared<FakePort>();

private:
    Scratch scratch_;
    Config config_;
    Registry registry_{config_};
    std::shared_ptr<table::Segment> segment_;
    table::Writer writer_;
    std::unique_ptr<const Snapshot> snapshot_;
    std::vector<std::unique_ptr<Pipeline>> pipelines_;
};

}  // namespace iops::test

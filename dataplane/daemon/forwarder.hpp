// The data plane's main thread: owns the ports and the workers, and keeps the workers' Snapshot up to date.
#pragma once

#include <deque>

#include "common/config/reload.hpp"
#include "common/linux/daemon.hpp"
#include "common/linux/steering/attachment.hpp"
#include "dataplane/daemon/raised.hpp"
#include "dataplane/daemon/worker.hpp"
#include "dataplane/ports/link.hpp"
#include "dataplane/ports/memberships.hpp"

namespace iops {

/// Throws Error unless this host could run a data plane with it.
void check_for_dataplane(const Config& config, const std::vector<unsigned>& cores_in_use = {});

class Forwarder {
public:
    /// Gets ready, calls `claim`, and then opens the ports and starts the workers. Throws Error.
    Forwarder(const Launch& launch, EventLoop& loop, const std::function<void()>& claim);
    Forwarder(const Forwarder&) = delete;
    Forwarder& operator=(const Forwarder&) = delete;
    ~Forwarder();

    /// Reads the table's file, its runtime configuration and the kernel's state, and gives the workers whatever has
    /// changed.
    void refresh();
    /// Reads the configuration file again, and applies what can change in place. Throws Error, and changes nothing.
    Reload reload(bool check_only);
    /// Has the core go on sending calls to the port, for the process that takes it over.
    void bequeath() {
        if (attachment_) attachment_->bequeath();
    }
    /// Tells the SGi port who is in priority state now.
    void protect();
    void set_capture(std::shared_ptr<Capture> capture);
    /// Runs `then` once every bearer has a next hop, or after a short wait for those that do not answer.
    void when_resolved(std::function<void()> then);

    /// What is wrong now. With no problem among them, a call would be heard.
    [[nodiscard]] Findings findings() const;
    /// Whether a problem stands in the way of a packet between these two.
    [[nodiscard]] bool is_blocked(const Ip& source, const Ip& destination) const;
    /// Why copies may not reach a bearer, by its name.
    [[nodiscard]] const std::map<std::string, std::string>& bearer_obstacles() const { return bearer_obstacles_; }
    [[nodiscard]] bool workers_progress() const;

    [[nodiscard]] const Snapshot& snapshot() const { return *snapshots_.back(); }
    [[nodiscard]] const Config& config() const { return config_; }
    [[nodiscard]] const RuntimeConfig& runtime_config() const { return runtime_config_; }
    [[nodiscard]] const SimdLoops& simd() const { return simd_; }
    [[nodiscard]] const CycleClock& clock() const { return clock_; }
    [[nodiscard]] const std::vector<std::unique_ptr<Link>>& links() const { return links_; }
    [[nodiscard]] const std::vector<std::unique_ptr<Worker>>& workers() const { return workers_; }
    [[nodiscard]] const std::shared_ptr<table::Segment>& segment() const { return segment_; }
    /// The main thread's own reader.
    [[nodiscard]] table::Reader& reader() const { return *reader_; }

private:
    struct Heartbeat {
        uint64_t turns = 0;
        Nanos seen = 0;
    };
    /// How a port's sending went at the last tick.
    struct Sending {
        uint64_t sent = 0;
        uint64_t refusals = 0;
        Nanos moved = 0;  ///< when it last took a frame, or was offered none
        bool stuck = false;
    };
    struct Waiter {
        Nanos deadline;
        std::function<void()> then;
    };

    /// Returns whether each port is AF_XDP.
    bool prepare_links();
    void start_workers();
    void tick();
    void tend(Link& link);
    void attach_table();
    void read_runtime_config();
    void route_bearers(Snapshot& snapshot);
    void publish(Snapshot next);
    void release_old_snapshots();
    void answer_waiters();
    void join_groups();
    void watch_transmits(Nanos now);
    [[nodiscard]] bool is_starting() const { return monotonic_now() - started_ < 3 * second; }
    [[nodiscard]] Findings own_findings() const;
    void check_gateways(Findings& found) const;

    Config config_;
    std::string refusal_;  ///< as in Launch
    EventLoop& loop_;
    const SimdLoops& simd_;
    CycleClock clock_;
    Nanos started_ = monotonic_now();
    KernelNet kernel_;
    KernelEvents kernel_events_{KernelEvents::Of::everything};
    std::optional<steering::Attachment> attachment_;
    std::vector<std::unique_ptr<Link>> links_;
    Memberships memberships_;
    /// The table, its epoch, the interface and the changes of its link.
    std::tuple<const table::Segment*, uint64_t, int, uint64_t> joined_at_{};
    std::set<Ip> joined_;
    RaisedWatch raised_;
    std::weak_ptr<PortIo> protected_port_;
    unsigned worker_count_ = 0;

    std::shared_ptr<table::Segment> segment_;
    std::unique_ptr<table::Reader> reader_ = std::make_unique<table::Reader>();
    std::vector<std::shared_ptr<TableView>> tables_;
    std::string table_problem_;
    std::string runtime_text_;
    RuntimeConfig runtime_config_;
    Tuning tuning_;
    std::map<uint32_t, Lane> bearer_lanes_;
    std::shared_ptr<Capture> capture_;

    std::deque<std::unique_ptr<const Snapshot>> snapshots_;  ///< the last is current; a worker may still use the others
    std::vector<std::unique_ptr<Worker>> workers_;
    std::vector<Heartbeat> heartbeats_;
    std::array<Sending, port_count> sending_;
    std::array<std::string, port_count> open_failures_;
    std::map<std::string, std::string> bearer_obstacles_;
    Findings steering_findings_;
    std::string refresh_failure_;
    Findings logged_;
    std::vector<Waiter> waiters_;
    Nanos refreshed_ = 0;
    bool stale_ = false;
    bool is_running_ = false;
};

}  // namespace iops

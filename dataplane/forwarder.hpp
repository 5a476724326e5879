// The data plane's main thread: owns the ports and the workers, and keeps the workers' Site up to date.
#pragma once

#include <deque>

#include "common/site_note.hpp"
#include "dataplane/ports/link.hpp"
#include "dataplane/worker.hpp"

namespace iops {

class Forwarder {
public:
    /// Opens the ports and starts the workers. Throws Error.
    Forwarder(const Config& config, EventLoop& loop);
    Forwarder(const Forwarder&) = delete;
    Forwarder& operator=(const Forwarder&) = delete;
    ~Forwarder();

    /// Reads the table's file, its note and the kernel's state, and gives the workers whatever has changed.
    void refresh();
    void set_capture(std::shared_ptr<Capture> capture);
    /// Runs `then` once every bearer has a next hop, or after a short wait for those that do not answer.
    void when_resolved(std::function<void()> then);

    /// Why packets are not being forwarded. Empty when they are.
    [[nodiscard]] std::vector<std::string> problems() const;
    [[nodiscard]] std::vector<std::string> warnings() const;
    [[nodiscard]] bool workers_progress() const;

    [[nodiscard]] const Site& site() const { return *sites_.back(); }
    [[nodiscard]] const SiteNote& note() const { return note_; }
    [[nodiscard]] const Kernels& kernels() const { return kernels_; }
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
    struct Waiter {
        Nanos deadline;
        std::function<void()> then;
    };

    void open_links();
    void tick();
    void tend(Link& link);
    void attach_table();
    void read_note();
    void route_bearers(Site& site);
    void publish(Site next);
    void release_old_sites();
    void answer_waiters();

    const Config& config_;
    EventLoop& loop_;
    const Kernels& kernels_;
    CycleClock clock_;
    Nanos started_ = monotonic_now();
    KernelNet kernel_;
    Fd kernel_events_ = KernelNet::subscribe();
    std::vector<std::unique_ptr<Link>> links_;
    unsigned worker_count_ = 0;

    std::shared_ptr<table::Segment> segment_;
    std::unique_ptr<table::Reader> reader_ = std::make_unique<table::Reader>();
    std::vector<std::shared_ptr<TableView>> tables_;
    std::string table_problem_;
    std::string note_text_;
    SiteNote note_;
    Tuning tuning_;
    std::map<uint32_t, Lane> bearer_lanes_;
    std::shared_ptr<Capture> capture_;

    std::deque<std::unique_ptr<const Site>> sites_;  ///< the last is current; a worker may still use the others
    std::vector<std::unique_ptr<Worker>> workers_;
    std::vector<Heartbeat> heartbeats_;
    std::array<std::string, port_count> open_failures_;
    std::vector<Waiter> waiters_;
    Nanos refreshed_ = 0;
    bool stale_ = false;
};

}  // namespace iops

// Copies of frames for `iopsctl trace` and `iopsctl capture`. While none runs, a burst pays one test of a pointer.
#pragma once

#include <rte_mbuf.h>

#include <atomic>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "common/config/tuning.hpp"
#include "dataplane/state/counters.hpp"

struct bpf_program;

namespace iops {

class Capture {
public:
    enum class Event : uint8_t { received, sent, dropped };

    struct Options {
        std::string filter;  ///< in tcpdump's language
        unsigned snap_bytes = 2048;
        bool drops_only = false;
    };
    struct Record {
        Nanos at;
        uint32_t frame_bytes;
        uint16_t kept_bytes;
        PortId port;
        Event event;
        Drop why;
    };

    /// Throws Error for a filter that does not compile.
    Capture(const Options& options, unsigned workers);

    /// For the workers. Frames that find the worker's ring full are only counted.
    void record(unsigned worker, Nanos now, std::span<rte_mbuf* const> frames, PortId port, Event event, Drop why = {});

    /// For the main thread. Takes up to `most` records from each worker.
    void drain(size_t most, const std::function<void(unsigned worker, const Record&, std::span<const uint8_t>)>& use);
    [[nodiscard]] uint64_t missed() const;

private:
    static constexpr size_t slots = 4096;

    /// One writer and one reader. Each publishes its position with release, and reads the other's with acquire.
    struct Ring {
        alignas(64) std::atomic<uint64_t> written = 0;
        Counter missed;
        alignas(64) std::atomic<uint64_t> read = 0;
        std::vector<Record> records;
        std::vector<uint8_t> bytes;
    };

    Options options_;
    std::shared_ptr<bpf_program> filter_;
    std::vector<Ring> rings_;
};

}  // namespace iops

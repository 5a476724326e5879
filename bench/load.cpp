// The traffic source and sink of bench/run: iops-load SOCKET FRAMES.pcap PROBE.pcap
//
// Each line "SECONDS PACKETS_A_SECOND PROBES_A_SECOND" on standard input is one trial, answered by a line of JSON.
// A rate of 0 keeps the ring full. Any other acts as a NIC would: what finds 1,024 frames waiting is lost.
#include <pcap/pcap.h>

#include <iostream>

#include "bench/memif_client.hpp"
#include "common/clock.hpp"
#include "common/json.hpp"
#include "common/text.hpp"

namespace iops::bench {
namespace {

using Descriptor = MemifClient::Descriptor;
constexpr uint16_t slots = MemifClient::slots;
constexpr uint16_t nic_slots = 1024;
constexpr Nanos warm_up = 100 * millisecond;
constexpr Nanos drain = 60 * millisecond;
constexpr size_t sampled_frames = 500;

std::vector<std::string> read_frames(const char* path) {
    std::array<char, PCAP_ERRBUF_SIZE> why{};
    const Handle<pcap_t, pcap_close> file(pcap_open_offline(path, why.data()));
    if (!file) throw Error("{}", why.data());
    std::vector<std::string> frames;
    pcap_pkthdr header{};
    while (const u_char* bytes = pcap_next(file.get(), &header)) frames.emplace_back(bytes, bytes + header.caplen);
    if (frames.empty()) throw Error("{} holds no frames", path);
    return frames;
}

class Load {
public:
    Load(const std::string& socket, const std::vector<std::string>& frames, const std::string& probe)
        : link_(socket, frames.size() * (frames[0].size() + 64) + slots * (probe.size() + 64)) {
        for (const std::string& frame : frames) frames_.push_back(link_.place(frame));
        for (Descriptor& each : probes_) each = link_.place(probe);
    }

    Json run_trial(Nanos length, double rate, double probe_rate) {
        tally_ = {};
        const Nanos begin = monotonic_now();
        const Nanos start = begin + warm_up;
        const Nanos stop = start + length;
        // Each look at the rings takes their cache lines from the forwarder, so look no more than is needed.
        const Nanos gap = probe_rate > 0 ? 2 * microsecond : 15 * microsecond;
        double owed = 0;
        Nanos last_look = begin;
        Nanos last_heard = stop;
        for (Nanos now = begin; now < last_heard + drain && now < stop + 5 * second; now = monotonic_now()) {
            if (now - last_look < gap) continue;
            const bool counts = now >= start && now < stop;
            // When this process was not running, no traffic was offered.
            owed = std::min(owed + rate * static_cast<double>(now - std::exchange(last_look, now)) / second, 256.0);
            const auto waiting = static_cast<uint16_t>(head_ - link_.outbound->tail.load(std::memory_order_acquire));
            unsigned room = (rate > 0 ? nic_slots : slots) - waiting;
            if (counts && static_cast<double>(tally_.probes) < probe_rate * static_cast<double>(now - start) / second)
                send_probe(room, now);
            const unsigned due = now >= stop ? 0 : rate > 0 ? static_cast<unsigned>(owed) : room;
            owed -= rate > 0 ? due : 0;
            send_frames(std::min(due, room));
            const uint64_t heard = collect(now, probe_rate > 0);
            if (heard != 0) last_heard = std::max(last_heard, now);
            if (!counts) continue;
            tally_.offered += due;
            tally_.missed += due - std::min(due, room);
            tally_.heard += heard;
        }
        return report(static_cast<double>(length) / microsecond);
    }

private:
    struct Tally {
        uint64_t offered = 0, missed = 0, heard = 0, probes = 0;
        std::vector<Nanos> delays;
        std::vector<std::string> sample;
    };

    /// A probe carries its time of sending in its last bytes, and is known on its return by its length.
    void send_probe(unsigned& room, Nanos now) {
        const Descriptor& probe = probes_.at(tally_.probes++ % slots);
        if (room == 0) return;
        room--;
        std::memcpy(link_.at(probe.offset + probe.length - sizeof now), &now, sizeof now);
        link_.outbound->descriptors[head_++ % slots] = probe;
    }

    void send_frames(unsigned count) {
        for (unsigned i = 0; i < count; i++) {
            link_.outbound->descriptors[head_++ % slots] = frames_[next_frame_];
            if (++next_frame_ == frames_.size()) next_frame_ = 0;
        }
        if (link_.outbound->head.load(std::memory_order_relaxed) != head_)
            link_.outbound->head.store(head_, std::memory_order_release);
    }

    uint64_t collect(Nanos now, bool probing) {
        const uint16_t tail = link_.inbound->tail.load(std::memory_order_acquire);
        const auto count = static_cast<uint16_t>(tail - collected_);
        if (count == 0) return 0;
        // One frame of each look, spread over the trial, is kept for checking.
        const Descriptor& first = link_.inbound->descriptors[collected_ % slots];
        if (first.length != probes_[0].length && tally_.sample.size() < sampled_frames && looks_++ % 64 == 0) {
            tally_.sample.push_back(to_hex({link_.at(first.offset), first.length}));
        }
        for (; collected_ != tail; collected_++) {
            Descriptor& frame = link_.inbound->descriptors[collected_ % slots];
            if (probing && frame.length == probes_[0].length) {
                Nanos sent = 0;
                std::memcpy(&sent, link_.at(frame.offset + frame.length - sizeof sent), sizeof sent);
                tally_.delays.push_back(now - sent);
            }
            frame.length = MemifClient::buffer_bytes;
        }
        link_.inbound->head.store(collected_ + slots, std::memory_order_release);
        return count;
    }

    Json report(double microseconds) {
        std::sort(tally_.delays.begin(), tally_.delays.end());
        const auto delay_at = [&](size_t percent) {
            return tally_.delays.empty()
                       ? Json()
                       : Json(static_cast<double>(tally_.delays[tally_.delays.size() * percent / 100]) / microsecond);
        };
        const auto mpps = [&](uint64_t count) { return static_cast<double>(count) / microseconds; };
        return {{"offered_mpps", mpps(tally_.offered)},
                {"missed_mpps", mpps(tally_.missed)},
                {"out_mpps", mpps(tally_.heard)},
                {"probes", tally_.probes},
                {"probes_back", tally_.delays.size()},
                {"p50_us", delay_at(50)},
                {"p99_us", delay_at(99)},
                {"sample", tally_.sample}};
    }

    MemifClient link_;
    std::vector<Descriptor> frames_;
    std::array<Descriptor, slots> probes_{};
    size_t next_frame_ = 0;
    uint16_t head_ = 0;
    uint16_t collected_ = 0;
    uint64_t looks_ = 0;
    Tally tally_;
};

}  // namespace
}  // namespace iops::bench

int main(int argc, char** argv) {
    using namespace iops;
    try {
        if (argc != 4) throw Error("usage: iops-load SOCKET FRAMES.pcap PROBE.pcap");
        bench::Load load(argv[1], bench::read_frames(argv[2]), bench::read_frames(argv[3]).front());
        for (double seconds = 0, rate = 0, probe_rate = 0; std::cin >> seconds >> rate >> probe_rate;) {
            std::cout << load.run_trial(static_cast<Nanos>(std::clamp(seconds, 0.01, 3600.0) * second), rate,
                                        probe_rate)
                      << std::endl;
        }
        return 0;
    } catch (const std::exception& error) {
        std::cerr << "iops-load: " << error.what() << '\n';
        return 1;
    }
}

// iops-load, the traffic source and sink on a memif link. trial.hpp says how it is run.
//
// A rate of 0 keeps the ring full. Any other acts as a NIC would: what finds 1,024 frames waiting is lost.
#include "bench/memif_client.hpp"
#include "bench/trial.hpp"
#include "common/text.hpp"

namespace iops::bench {
namespace {

using Descriptor = MemifClient::Descriptor;
constexpr uint16_t slots = MemifClient::slots;
constexpr uint16_t nic_slots = 1024;

size_t room_for(const std::vector<std::string>& frames) {
    size_t bytes = 0;
    for (const std::string& frame : frames) bytes += frame.size() + 64;
    return bytes;
}

class Load {
public:
    Load(const std::string& socket, const std::vector<std::string>& frames, const std::string& probe)
        : link_(socket, room_for(frames) + slots * (probe.size() + 64)) {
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
        return tally_.report(length);
    }

private:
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
    return iops::bench::run_trials<iops::bench::Load>(argc, argv);
}

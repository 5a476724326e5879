// iops-flood, the traffic source and sink on the far end of a veth pair. trial.hpp says how it is run.
//
// It multiplies its frames in XDP, which offers several times what a socket could. A rate of 0 is flat
// out. The other end must have an XDP program.
#include "bench/flood.h"

#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>

#include <filesystem>
#include <fstream>
#include <thread>

#include "bench/trial.hpp"
#include "common/linux/bpf_object.hpp"
#include "common/linux/kernel_net.hpp"
#include "common/text.hpp"

namespace iops::bench {
namespace {

BpfObject load_program() {
    const std::string image =
        read_file(std::filesystem::read_symlink("/proc/self/exe").replace_filename("flood.bpf.o"), 1 << 20);
    return BpfObject({reinterpret_cast<const uint8_t*>(image.data()), image.size()});
}

class Flood {
public:
    Flood(const std::string& interface, const std::vector<std::string>& frames, std::string probe)
        : interface_(interface), probe_(std::move(probe)), index_(index_of(interface)) {
        const flood_state state{std::min<size_t>(frames.size(), FLOOD_MOST_FRAMES), 0};
        const std::shared_ptr<void> stored = program_.share("frames");
        for (size_t i = 0; i < state.frame_count; i++) {
            if (frames[i].size() > FLOOD_FRAME_BYTES) throw Error("a frame is over {} bytes", int{FLOOD_FRAME_BYTES});
            flood_frame& place = static_cast<flood_frame*>(stored.get())[i];
            place.length = frames[i].size();
            std::ranges::copy(frames[i], place.bytes);
        }
        const uint32_t only = 0;
        program_.update("states", &only, &state);
        const bpf_devmap_val outlet{static_cast<uint32_t>(index_), {program_.program_fd("overwrite")}};
        for (uint32_t i = 0; i < FLOOD_FRAMES_PER_SEED; i++) program_.update("outlets", &i, &outlet);

        kernel_.add_veth_pair(interface + "-in", interface + "-out");
        seed_index_ = index_of(interface + "-in");
        for (const char* end : {"-in", "-out"}) kernel_.bring_up(index_of(interface + end), std::nullopt, default_mtu);
        attachment_ =
            Fd(bpf_link_create(program_.program_fd("multiply"), index_of(interface + "-out"), BPF_XDP, nullptr));
        if (!attachment_) throw system_failure("cannot attach the XDP program");
    }

    Json run_trial(Nanos length, double rate, double probe_rate) {
        // Listening to all of it would cost the forwarder's core, so the sample is taken before the count begins.
        Tally unused, tally;
        {
            const Fd all_else = listen(false);
            offer(warm_up / 2, rate, 0, unused);
            sample(all_else, tally);
        }
        const Fd probes = listen(true);
        offer(warm_up / 2, rate, 0, unused);
        const uint64_t heard_before = frames_received();
        offer(length, rate, probe_rate, tally);
        tally.heard = frames_received() - heard_before;
        // The forwarder is stopped between trials, and must not begin the next with a backlog.
        for (uint64_t heard = 0; heard != frames_received();) {
            heard = frames_received();
            std::this_thread::sleep_for(std::chrono::nanoseconds(drain / 2));
        }
        read_probes(probes, tally);
        return tally.report(length);
    }

private:
    static constexpr unsigned default_mtu = 1500;

    [[nodiscard]] int index_of(const std::string& name) const {
        const std::optional<KernelLink> link = kernel_.link(name);
        if (!link) throw Error("there is no interface {}", name);
        return link->index;
    }

    void offer(Nanos length, double rate, double probe_rate, Tally& tally) {
        const auto send = [&](int interface) {
            const sockaddr_ll to{AF_PACKET, 0, interface, 0, 0, 0, {}};
            return sendto(sender_.get(), probe_.data(), probe_.size(), 0, reinterpret_cast<const sockaddr*>(&to),
                          sizeof to) > 0;
        };
        const Nanos gap = rate > 0 ? static_cast<Nanos>(std::min(FLOOD_FRAMES_PER_SEED * second / rate, 1e12)) : 0;
        const Nanos start = monotonic_now();
        for (Nanos now = start, next = start; now < start + length; now = monotonic_now()) {
            if (static_cast<double>(tally.probes) < probe_rate * static_cast<double>(now - start) / second) {
                std::memcpy(&probe_[probe_.size() - sizeof now], &now, sizeof now);
                send(index_);
                tally.probes++;
            }
            if (now < next) continue;
            next = std::max(next, now - 100 * microsecond) + gap;  // when this did not run, no traffic was offered
            if (send(seed_index_)) tally.offered += FLOOD_FRAMES_PER_SEED;
        }
    }

    /// For the probes, or for all else.
    [[nodiscard]] Fd listen(bool for_probes) const {
        Fd socket(::socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, 0));
        const uint32_t kept = for_probes ? ETH_FRAME_LEN : 0;
        std::array<sock_filter, 4> steps{{{BPF_LD | BPF_W | BPF_LEN, 0, 0, 0},
                                          {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, static_cast<uint32_t>(probe_.size())},
                                          {BPF_RET | BPF_K, 0, 0, kept},
                                          {BPF_RET | BPF_K, 0, 0, ETH_FRAME_LEN - kept}}};
        const sock_fprog filter{steps.size(), steps.data()};
        const int room = for_probes ? 1 << 28 : 1 << 18;
        const int on = 1;
        const sockaddr_ll place{AF_PACKET, htons(ETH_P_IP), index_, 0, 0, 0, {}};
        if (setsockopt(socket.get(), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) != 0 ||
            setsockopt(socket.get(), SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof room) != 0 ||
            setsockopt(socket.get(), SOL_SOCKET, SO_TIMESTAMPNS, &on, sizeof on) != 0 ||
            bind(socket.get(), reinterpret_cast<const sockaddr*>(&place), sizeof place) != 0)
            throw system_failure("cannot listen on {}", interface_);
        return socket;
    }

    static void sample(const Fd& socket, Tally& tally) {
        std::array<uint8_t, ETH_FRAME_LEN> frame{};
        for (ssize_t got = 0;
             tally.sample.size() < sampled_frames && (got = recv(socket.get(), frame.data(), frame.size(), 0)) > 0;)
            tally.sample.push_back(to_hex({frame.data(), static_cast<size_t>(got)}));
    }

    /// By the kernel's stamps, so that reading them costs the trial nothing.
    void read_probes(const Fd& socket, Tally& tally) const {
        const Nanos to_monotonic =
            monotonic_now() - std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
        std::array<uint8_t, ETH_FRAME_LEN> frame{};
        alignas(cmsghdr) std::array<uint8_t, CMSG_SPACE(sizeof(timespec))> extra{};
        iovec part{frame.data(), frame.size()};
        msghdr message{nullptr, 0, &part, 1, extra.data(), extra.size(), 0};
        while (recvmsg(socket.get(), &message, 0) > 0) {
            Nanos sent = 0;
            timespec stamp{};
            std::memcpy(&sent, &frame.at(probe_.size() - sizeof sent), sizeof sent);
            std::memcpy(&stamp, &extra.at(CMSG_LEN(0)), sizeof stamp);
            tally.delays.push_back(stamp.tv_sec * second + stamp.tv_nsec + to_monotonic - sent);
        }
    }

    [[nodiscard]] uint64_t frames_received() const {
        std::ifstream table("/proc/self/net/dev");
        uint64_t bytes = 0, frames = 0;
        for (std::string word; table >> word && word != interface_ + ":";) {
        }
        table >> bytes >> frames;
        return frames;
    }

    std::string interface_;
    std::string probe_;  ///< it also serves as the seed
    KernelNet kernel_;
    int index_;
    int seed_index_ = 0;
    BpfObject program_ = load_program();
    Fd attachment_;
    Fd sender_{socket(AF_PACKET, SOCK_RAW, 0)};
};

}  // namespace
}  // namespace iops::bench

int main(int argc, char** argv) {
    return iops::bench::run_trials<iops::bench::Flood>(argc, argv);
}

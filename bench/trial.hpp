// What the two load generators share. Each is run as PROGRAM LINK FRAMES.pcap PROBE.pcap.
//
// Each line "SECONDS PACKETS_A_SECOND PROBES_A_SECOND" on standard input is one trial, answered by a line of JSON.
// A probe carries its time of sending in its last bytes, and is known on its return by its length.
#pragma once

#define PCAP_DONT_INCLUDE_PCAP_BPF_H  // it clashes with the kernel's
#include <pcap/pcap.h>

#include <iostream>

#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/handle.hpp"
#include "common/json.hpp"

namespace iops::bench {

inline constexpr Nanos warm_up = 100 * millisecond;
inline constexpr Nanos drain = 60 * millisecond;
inline constexpr size_t sampled_frames = 500;

struct Tally {
    uint64_t offered = 0, missed = 0, heard = 0, probes = 0;
    std::vector<Nanos> delays;
    std::vector<std::string> sample;

    Json report(Nanos length) {
        std::sort(delays.begin(), delays.end());
        const auto delay_at = [&](size_t percent) {
            return delays.empty() ? Json()
                                  : Json(static_cast<double>(delays[delays.size() * percent / 100]) / microsecond);
        };
        const auto mpps = [&](uint64_t count) {
            return static_cast<double>(count) * microsecond / static_cast<double>(length);
        };
        return {{"offered_mpps", mpps(offered)}, {"missed_mpps", mpps(missed)},
                {"out_mpps", mpps(heard)},       {"probes", probes},
                {"probes_back", delays.size()},  {"p50_us", delay_at(50)},
                {"p99_us", delay_at(99)},        {"sample", sample}};
    }
};

inline std::vector<std::string> read_frames(const char* path) {
    std::array<char, PCAP_ERRBUF_SIZE> why{};
    const Handle<pcap_t, pcap_close> file(pcap_open_offline(path, why.data()));
    if (!file) throw Error("{}", why.data());
    std::vector<std::string> frames;
    pcap_pkthdr header{};
    while (const u_char* bytes = pcap_next(file.get(), &header)) frames.emplace_back(bytes, bytes + header.caplen);
    if (frames.empty()) throw Error("{} holds no frames", path);
    return frames;
}

template <class Generator>
int run_trials(int argc, char** argv) {
    try {
        if (argc != 4) throw Error("give the link, FRAMES.pcap and PROBE.pcap");
        Generator generator(argv[1], read_frames(argv[2]), read_frames(argv[3]).front());
        for (double seconds = 0, rate = 0, probe_rate = 0; std::cin >> seconds >> rate >> probe_rate;) {
            std::cout << generator.run_trial(static_cast<Nanos>(std::clamp(seconds, 0.01, 3600.0) * second), rate,
                                             probe_rate)
                      << std::endl;
        }
        return 0;
    } catch (const std::exception& error) {
        std::cerr << argv[0] << ": " << error.what() << '\n';
        return 1;
    }
}

}  // namespace iops::bench

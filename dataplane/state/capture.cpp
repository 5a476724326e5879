#include "dataplane/state/capture.hpp"

#include <pcap/pcap.h>

#include "common/error.hpp"
#include "common/handle.hpp"
#include "common/text.hpp"
#include "dataplane/packet/headers.hpp"

namespace iops {

Capture::Capture(const Options& options, unsigned workers) : options_(options), rings_(workers) {
    const Handle<pcap_t, pcap_close> compiler(pcap_open_dead(DLT_EN10MB, UINT16_MAX));
    bpf_program program{};
    if (pcap_compile(compiler.get(), &program, options.filter.c_str(), 1, PCAP_NETMASK_UNKNOWN) != 0) {
        throw Error("the filter {} is wrong: {}", quote(options.filter), printable(pcap_geterr(compiler.get())));
    }
    filter_.reset(new bpf_program(program), [](bpf_program* compiled) {
        pcap_freecode(compiled);
        delete compiled;
    });
    for (Ring& ring : rings_) {
        ring.records.resize(slots);
        ring.bytes.resize(slots * options.snap_bytes);
    }
}

void Capture::record(unsigned worker, Nanos now, std::span<rte_mbuf* const> frames, PortId port, Event event,
                     Drop why) {
    if (options_.drops_only && event != Event::dropped) return;
    Ring& ring = rings_[worker];
    uint64_t written = ring.written.load(std::memory_order_relaxed);
    const uint64_t limit = ring.read.load(std::memory_order_acquire) + slots;
    for (const rte_mbuf* frame : frames) {
        if (bpf_filter(filter_->bf_insns, frame_of(frame), frame->pkt_len, frame->data_len) == 0) continue;
        if (written == limit) {
            ring.missed += 1;
            continue;
        }
        const size_t slot = written++ % slots;
        const auto kept = static_cast<uint16_t>(std::min<unsigned>(frame->data_len, options_.snap_bytes));
        ring.records[slot] = {now, frame->pkt_len, kept, port, event, why};
        std::memcpy(&ring.bytes[slot * options_.snap_bytes], frame_of(frame), kept);
    }
    ring.written.store(written, std::memory_order_release);
}

void Capture::drain(size_t most, const std::function<void(unsigned, const Record&, std::span<const uint8_t>)>& use) {
    for (unsigned worker = 0; worker < rings_.size(); worker++) {
        Ring& ring = rings_[worker];
        uint64_t read = ring.read.load(std::memory_order_relaxed);
        const uint64_t end = std::min(ring.written.load(std::memory_order_acquire), read + most);
        for (; read != end; read++) {
            const Record& record = ring.records[read % slots];
            use(worker, record, {&ring.bytes[read % slots * options_.snap_bytes], record.kept_bytes});
        }
        ring.read.store(read, std::memory_order_release);
    }
}

uint64_t Capture::missed() const {
    uint64_t total = 0;
    for (const Ring& ring : rings_) total += ring.missed.get();
    return total;
}

}  // namespace iops

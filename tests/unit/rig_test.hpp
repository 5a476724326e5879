// A fixture whose every test must also balance the counters and give back every buffer.
#pragma once

#include <gtest/gtest.h>

#include "common/text.hpp"
#include "tests/support/rig.hpp"

namespace iops::test {

/// Frames in hexadecimal, so that a failure is readable. Our outer headers' IDs are ours to choose, so they are zeroed.
inline std::vector<std::string> shown(std::vector<Bytes> frames) {
    std::vector<std::string> texts;
    for (Bytes& frame : frames) {
        if (frame.size() >= 42 && frame[14] == 0x45 && frame[23] == IPPROTO_UDP &&
            source_ip(&frame[14]) == Rig::own_address[0]) {
            if (internet_checksum({frame.begin() + 14, frame.begin() + 34}) == 0) {
                frame[18] = frame[19] = frame[24] = frame[25] = 0;
                store_be16(&frame[24], internet_checksum({frame.begin() + 14, frame.begin() + 34}));
            }
        }
        texts.push_back(to_hex(frame));
    }
    return texts;
}

inline std::vector<std::string> shown(const std::vector<Packet>& packets) {
    std::vector<Bytes> frames;
    frames.reserve(packets.size());
    for (const Packet& packet : packets) frames.push_back(packet.frame());
    return shown(frames);
}

class RigTest : public testing::Test {
protected:
    void start(const Rig::Options& options = {}) { rig = std::make_unique<Rig>(options); }

    void TearDown() override {
        EXPECT_EQ(rig->unaccounted(), 0);
        rig->stop();
        EXPECT_EQ(rig->unaccounted(), 0);
        rig.reset();
        EXPECT_EQ(rte_mempool_in_use_count(shared_pool()), 0U);
    }

    void expect_sent(const Packet& in, const std::vector<Packet>& out) const {
        EXPECT_EQ(shown(rig->forward(in.frame())), shown(out));
    }
    void expect_drop(const Bytes& frame, const std::string& name) const {
        Drops expected = rig->drops();
        expected[name]++;
        EXPECT_EQ(shown(rig->forward(frame)), std::vector<std::string>{});
        EXPECT_EQ(rig->drops(), expected);
    }
    void expect_drop(const Packet& in, const std::string& name) const { expect_drop(in.frame(), name); }

    std::unique_ptr<Rig> rig;
};

}  // namespace iops::test

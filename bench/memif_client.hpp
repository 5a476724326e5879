// The client's end of a memif 2.0 link, with one ring each way. The client owns the memory, so it can send a frame
// by pointing a descriptor at it, with no copy. That leaves the forwarder as the only thing being measured.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstring>
#include <span>

#include "common/linux/unix_socket.hpp"

namespace iops::bench {

class MemifClient {
public:
    static constexpr uint8_t log2_slots = 12;
    static constexpr uint16_t slots = 1U << log2_slots;
    static constexpr uint32_t buffer_bytes = 2048;

    struct Descriptor {
        uint16_t flags, region;
        uint32_t length, offset, metadata;
    };
    struct Ring {
        uint32_t cookie = 0x3e31f20;
        uint16_t no_interrupts = 1;
        std::atomic<uint16_t> head;  ///< ours, in both rings
        alignas(64) std::atomic<uint16_t> tail;
        alignas(64) std::array<Descriptor, slots> descriptors;
    };

    /// `spare_bytes` is the room for `place`.
    MemifClient(const std::string& path, size_t spare_bytes)
        : bytes_(2 * sizeof(Ring) + size_t{slots} * (buffer_bytes + 64) + spare_bytes),
          memory_(memfd_create("load", MFD_ALLOW_SEALING)) {
        if (!memory_ || ftruncate(memory_.get(), static_cast<off_t>(bytes_)) != 0)
            throw system_failure("cannot make the region");
        base_ = static_cast<uint8_t*>(
            mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, memory_.get(), 0));
        if (base_ == MAP_FAILED) throw system_failure("cannot map the region");
        outbound = new (at(reserve(sizeof(Ring)))) Ring{};
        inbound = new (at(reserve(sizeof(Ring)))) Ring{};
        for (Descriptor& each : inbound->descriptors) each = {0, 0, buffer_bytes, reserve(buffer_bytes + 64), 0};
        connect_to(path);
        inbound->head = slots;
    }

    [[nodiscard]] uint8_t* at(uint32_t offset) const { return base_ + offset; }
    /// Copies a frame into the region, and returns a descriptor for it.
    Descriptor place(std::span<const char> frame) {
        const uint32_t offset = reserve(frame.size());
        std::memcpy(at(offset), frame.data(), frame.size());
        return {0, 0, static_cast<uint32_t>(frame.size()), offset, 0};
    }

    Ring* outbound;
    Ring* inbound;

private:
    enum Message : uint16_t { ack = 1, hello, init, add_region, add_ring, connect, connected };

    uint32_t reserve(size_t bytes) {
        const size_t offset = std::exchange(used_, used_ + (bytes + 63) / 64 * 64);
        if (used_ > bytes_) throw Error("the region is full");
        return static_cast<uint32_t>(offset);
    }

    /// Sends a message whose fields are packed one after another, with a descriptor unless `fd` is negative.
    template <class... Fields>
    void ask(Message reply, int fd, Fields... fields) {
        std::array<char, 128> message{};
        size_t filled = 0;
        ((std::memcpy(&message.at(filled), &fields, sizeof fields), filled += sizeof fields), ...);
        struct {
            size_t length = CMSG_LEN(sizeof(int));
            int level = SOL_SOCKET, type = SCM_RIGHTS, fd = -1, padding = 0;
        } rights;
        rights.fd = fd;
        iovec part{message.data(), message.size()};
        const msghdr envelope{nullptr, 0, &part, 1, fd >= 0 ? &rights : nullptr, fd >= 0 ? sizeof rights : 0, 0};
        if (sendmsg(socket_.get(), &envelope, 0) < 0) throw system_failure("memif");
        await(reply);
    }
    void await(Message wanted) {
        std::array<uint16_t, 64> message{};
        if (recv(socket_.get(), message.data(), sizeof message, 0) <= 0 || message[0] != wanted)
            throw Error("the memif server refused us");
    }

    void connect_to(const std::string& path) {
        if (!connect_unix(socket_, path)) throw system_failure("cannot connect to {}", path);
        constexpr uint16_t version = 0x0200;
        constexpr uint16_t zero = 0;
        await(hello);
        ask(ack, -1, init, version);
        ask(ack, memory_.get(), add_region, zero, uint64_t{bytes_});
        // Each ring must come with a descriptor for interrupts, which neither side will use.
        ask(ack, memory_.get(), add_ring, uint16_t{1}, zero, zero, uint32_t{0}, log2_slots);
        ask(ack, memory_.get(), add_ring, zero, zero, zero, uint32_t{sizeof(Ring)}, log2_slots);
        ask(connected, -1, connect);
    }

    size_t bytes_;
    size_t used_ = 0;
    Fd memory_;
    Fd socket_{socket(AF_UNIX, SOCK_SEQPACKET, 0)};
    uint8_t* base_;
};

}  // namespace iops::bench

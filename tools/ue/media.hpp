// Test speech: RTP packets of the size and pace of AMR-WB. A listener answers each with a receipt, so that the talker
// can report loss and delay although the two have no common clock.
#pragma once

#include <map>
#include <set>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"
#include "common/handle.hpp"

namespace iops::ue {

/// One socket for both families. Throws Error.
Fd open_udp(uint16_t port, std::string_view chosen_by);

class Media {
public:
    static constexpr Nanos packet_time = 20 * millisecond;

    explicit Media(uint16_t port);

    /// `addresses` are the ones that we publish. What we had joined, we join again on that interface.
    void move_to(std::vector<Ip> addresses, int interface);

    [[nodiscard]] int fd() const { return socket_.get(); }
    /// Has a socket receive the multicast address, on the interface that has our own.
    void join(int socket, const Ip& group);
    void receive();
    /// Reports on the talkers who have fallen silent.
    void report_silent(Nanos now);

    void begin_talking(uint32_t packets);
    void talk(const Ip& to, uint32_t number);
    [[nodiscard]] size_t answers() const;
    /// Whether a listener has answered only part of the spurt.
    [[nodiscard]] bool lacks_answers() const { return answers() < round_trips_.size() * spurt_packets_; }
    /// Prints each listener's loss and delay. False if nobody answered.
    bool report_listeners();

private:
    struct Spurt {
        Ip talker;
        uint32_t packets = 0;
        std::set<uint32_t> heard;
        unsigned dscp = 0;
        Nanos last_heard = 0;
    };

    [[nodiscard]] const Ip* own_address(Family family) const;
    void send(const Ip& to, const void* bytes, size_t size) const;

    std::vector<Ip> addresses_;
    int interface_ = 0;
    std::set<std::pair<int, Ip>> joined_;  ///< with the socket of each
    uint16_t port_;
    Fd socket_;
    uint32_t spurt_id_ = 0;
    uint32_t spurt_packets_ = 0;
    std::map<Ip, std::map<uint32_t, Nanos>> round_trips_;
    std::map<uint32_t, Spurt> spurts_;  ///< by ID, since plain multicast hides the talker's address
};

}  // namespace iops::ue

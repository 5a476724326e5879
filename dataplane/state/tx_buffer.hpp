// Finished frames of one class for one port, until the transmit ring takes them.
#pragma once

#include <algorithm>
#include <array>

#include "common/config/tuning.hpp"
#include "dataplane/packet/headers.hpp"
#include "dataplane/table/layout.hpp"

namespace iops {

struct TxBuffer {
    /// The most frames that one tunnelled packet becomes.
    static constexpr unsigned max_fragments = 32;
    /// It is filled only when empty, with one burst, and may then inherit frames from the two classes below.
    static constexpr unsigned capacity = priority_count * (max_burst + max_fragments);

    /// What a copy has in place of an arrival time: a negative number that names its packet's two addresses.
    static Nanos copy_of(const uint8_t* ip) {
        const auto name = [ip]<class Address>(Address) {
            return ~(Nanos{table::hash(source_of<Address>(ip))} << 31U ^ table::hash(destination_of<Address>(ip)));
        };
        return is_v4(ip) ? name(Ip4{}) : name(Ip6{});
    }

    unsigned size = 0;
    unsigned packets = 0;   ///< frames that are no copies, and so are not yet counted as forwarded
    unsigned captured = 0;  ///< leading frames that were offered to the ring before
    std::array<rte_mbuf*, capacity> frames{};
    std::array<Nanos, capacity> arrivals{};

    [[nodiscard]] bool is_copy(unsigned position) const { return arrivals[position] < 0; }
    [[nodiscard]] rte_mbuf** end() { return frames.data() + size; }
    /// Takes in the `count` frames that were written at `end()`.
    void extend(size_t count, Nanos arrived) {
        std::fill_n(arrivals.data() + size, count, arrived);
        size += static_cast<unsigned>(count);
        if (arrived >= 0) packets += static_cast<unsigned>(count);
    }
    void add(rte_mbuf* frame, Nanos arrived) {
        *end() = frame;
        extend(1, arrived);
    }
    void add_copies(std::span<rte_mbuf* const> copies, const Nanos* flows) {
        std::ranges::copy(copies, end());
        std::copy_n(flows, copies.size(), arrivals.data() + size);
        size += static_cast<unsigned>(copies.size());
    }
    void clear() { size = packets = captured = 0; }

    /// Keeps, in order, the frames for which `keep(position)` is true.
    template <class Keep>
    void keep_if(Keep keep) {
        const unsigned count = size;
        const unsigned seen = captured;
        clear();
        for (unsigned i = 0; i < count; i++) {
            if (!keep(i)) continue;
            add(frames[i], arrivals[i]);
            if (i < seen) captured++;
        }
    }
};

}  // namespace iops

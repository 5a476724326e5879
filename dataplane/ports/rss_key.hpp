// A Toeplitz key and a redirection table under which only a packet's source address chooses its queue.
//
// Most NICs hash both addresses. Bit N of their input adds key bits N to N+31 to the hash, and only the hash's last few
// bits index the table. So an address counts for nothing where the key bits that feed those are zero.
#pragma once

#include <array>
#include <bit>
#include <cstdint>

namespace iops {

using RssKey = std::array<uint8_t, 52>;

/// IPv4's destination lies where the second quarter of IPv6's source does, so that quarter counts for nothing either.
inline RssKey source_only_key(unsigned table_size) {
    const unsigned reach = 32U - static_cast<unsigned>(std::countr_zero(table_size));
    RssKey key{};
    uint32_t noise = 0x9e3779b1U;
    for (unsigned bit = 0; bit < 128 + reach; bit++) {
        noise = noise * 1664525U + 1013904223U;
        const bool is_last_of_a_source = bit == 31 + reach || bit == 127 + reach;
        const bool feeds_destination = bit >= 32 + reach && bit < 64 + 31;
        if (is_last_of_a_source || (!feeds_destination && noise >> 31U != 0))
            key[bit / 8] |= static_cast<uint8_t>(0x80U >> bit % 8);
    }
    return key;
}

/// Under that key an address's last bits reach only the first bits of the index, so all of its bits have to count.
inline unsigned queue_at(unsigned index, unsigned queues) {
    return static_cast<unsigned>(uint64_t{index * 0x9e3779b1U} * queues >> 32U);
}

}  // namespace iops

// Finding the transport header, whose checksum covers the addresses that a copy changes.
#pragma once

#include "dataplane/packet/headers.hpp"

namespace iops {

/// A transport checksum that depends on the IP addresses.
struct TransportChecksum {
    uint16_t at = 0;  ///< from the start of the IP header; 0: this packet holds none
    bool is_udp = false;

    /// The checksum for a sum. UDP sends a zero as all ones, because zero means "none" (RFC 768).
    [[nodiscard]] uint16_t finish(uint64_t sum) const {
        const uint16_t checksum = complement(fold(sum));
        return checksum == 0 && is_udp ? 0xffff : checksum;
    }
};

struct Transport {
    bool malformed = false;
    uint8_t protocol = IPPROTO_NONE;
    uint16_t at = 0;  ///< where its header starts; 0 in a later fragment, which has none
    TransportChecksum checksum;

    /// IGMP or MLD, which are about groups and not for their members.
    [[nodiscard]] bool is_group_management(const uint8_t* ip) const;
};

/// `ip` has passed the parser, and `bytes` of it can be read.
Transport find_transport(const uint8_t* ip, unsigned bytes);

/// Replaces one of the packet's two addresses and mends the transport checksum. The caller seals the IP header.
template <class Address>
void replace_address(uint8_t* ip, unsigned address_at, Address address, TransportChecksum checksum) {
    if (checksum.at != 0) {
        const uint64_t sum = uint64_t{complement(load<uint16_t>(ip + checksum.at))} +
                             complement(fold(sum_of(load<Address>(ip + address_at)))) + sum_of(address);
        store(ip + checksum.at, checksum.finish(sum));
    }
    store(ip + address_at, address);
}

}  // namespace iops

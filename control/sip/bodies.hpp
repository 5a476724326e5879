// Our XML encoding of the information flows of TS 23.180 10.2 and 10.3. docs/iops.xsd is its schema.
#pragma once

#include "control/registry/discovery.hpp"

namespace iops::sip {

inline constexpr const char* discovery_event = "iops-discovery";
inline constexpr const char* discovery_type = "application/vnd.iops-discovery+xml";
inline constexpr const char* connectivity_event = "iops-connectivity";
inline constexpr const char* connectivity_type = "application/vnd.iops-connectivity+xml";
inline constexpr size_t max_watched = 128;

struct DiscoveryResponse {
    std::string user;
    std::string status;  ///< discovered, not-discovered, overdue or restarted
    uint32_t periodicity = 0;
    std::vector<GroupStatus> groups{};
};

struct SubscribeRequest {
    std::string user;
    std::vector<std::string> peers;
    std::vector<std::string> groups;
};

/// The answer to a subscription, and each of its notifications.
struct Connectivity {
    struct Item {
        std::string id;
        std::string status;
        std::string reason{};
        std::vector<Ip> addresses{};     ///< of a discovered peer
        std::optional<size_t> others{};  ///< of an active group

        bool operator==(const Item&) const = default;
    };

    std::string user;
    std::vector<Item> peers;
    std::vector<Item> groups;
};

// Readers take any namespace prefix, spacing and order, and pass over what they do not know. They throw Error.
DiscoveryRequest read_discovery(std::string_view text);
DiscoveryResponse read_discovery_response(std::string_view text);
SubscribeRequest read_subscribe(std::string_view text);
Connectivity read_connectivity(std::string_view text);

std::string to_xml(const DiscoveryRequest& request);
std::string to_xml(const DiscoveryResponse& response);
std::string to_xml(const SubscribeRequest& request);
std::string to_xml(const Connectivity& connectivity);

}  // namespace iops::sip

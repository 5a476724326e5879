// The MBMS and MBS usage information of TS 24.379 annexes F.2 and F.2A: announcements, and what handsets report.
#pragma once

#include "control/registry/discovery.hpp"

namespace iops::sip {

inline constexpr const char* mbms_usage_type = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
inline constexpr const char* mbs_usage_type = "application/vnd.3gpp.mcptt-mbs-usage-info+xml";

struct Announcement {
    BearerKind kind = BearerKind::lte;
    std::string tmgi;
    std::optional<Endpoint> subchannel{};  ///< nothing: it is cancelled
    std::vector<uint32_t> areas{};
    uint32_t qci = 0;

    bool operator==(const Announcement&) const = default;
};

/// A message's body, or one part of it.
struct Part {
    std::string type;  ///< in lower case, with no parameters
    std::string body;
};

/// With its SDP, unless it is a cancellation.
std::vector<Part> to_parts(const Announcement& announcement);
Part to_part(const ListeningReport& report);

// These find the usage information among the parts, and give nothing if there is none. They throw Error.
std::vector<Announcement> read_announcements(const std::vector<Part>& parts);
std::vector<ListeningReport> read_reports(const std::vector<Part>& parts);

}  // namespace iops::sip

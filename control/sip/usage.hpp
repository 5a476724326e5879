// The MBMS and MBS usage information of TS 24.379 annexes F.2 and F.2A, and of TS 24.282: announcements, and what
// handsets report.
#pragma once

#include "control/registry/discovery.hpp"

namespace iops::sip {

/// For an Accept header.
std::string usage_types();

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
    bool is_rendered = false;
};

/// In the form of the user's service, with its SDP unless it is a cancellation (TS 24.379 14.2.2.2,
/// TS 24.282 19.2.2.1).
std::vector<Part> to_parts(const Announcement& announcement, const std::string& user, Service service);
/// The headers that go with them.
std::vector<std::string> announcement_headers(const std::string& realm, Service service);
Part to_part(const ListeningReport& report);

// These find the usage information among the parts, and give nothing if there is none. They throw Error.
std::vector<Announcement> read_announcements(const std::vector<Part>& parts);
std::vector<ListeningReport> read_reports(const std::vector<Part>& parts);

}  // namespace iops::sip

// A MESSAGE to a discovered user (RFC 3428).
#pragma once

#include "common/digest.hpp"
#include "common/text.hpp"
#include "control/registry/entities.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

inline Outgoing message_to(const User& user, const std::string& realm, Content content) {
    const std::string& contact = user.discovery->contact;
    const std::string& target = user.discovery->target;
    for (const std::string& hop : user.discovery->path) content.headers.push_back("Route: " + printable(hop));
    // An ID is the operator's text, so it goes into a header only if it is a plain URI.
    const bool is_uri = user.id.starts_with("sip:") && user.id.find_first_of(" <>\"\\,?") == std::string::npos;
    return {.method = "MESSAGE",
            .uri = target.empty() ? contact : target,
            .route = contact,
            .from = fmt::format("<sip:{}>;tag={}", realm, random_hex(4)),
            .to = "<" +
                  (is_uri           ? user.id
                   : target.empty() ? contact
                                    : target) +
                  ">",
            .call_id = random_hex(12),
            .content = std::move(content)};
}

}  // namespace iops::sip

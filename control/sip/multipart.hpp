// Bodies of several parts (RFC 2046 5.1).
#pragma once

#include "control/sip/stack.hpp"
#include "control/sip/usage.hpp"

namespace iops::sip {

/// One part is sent as it is.
Content to_content(const std::vector<Part>& parts);
/// The body's parts, or the body as one. Throws Error.
std::vector<Part> parts_of(const sip_t* message);

}  // namespace iops::sip

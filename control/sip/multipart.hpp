// A message's body: its encoding, its character set and its parts (RFC 2046 5.1).
#pragma once

#include "control/sip/stack.hpp"
#include "control/sip/usage.hpp"

namespace iops::sip {

/// One part is sent as it is.
Content to_content(const std::vector<Part>& parts);
/// The body's parts, or the body as one, unpacked and in UTF-8. Throws Error.
std::vector<Part> parts_of(const sip_t* message);

}  // namespace iops::sip

// freeDiameter's headers, which must come in this order.
#pragma once

#include <freeDiameter/freeDiameter-host.h>
// A comment keeps clang-format from sorting them.
#include <freeDiameter/libfdcore.h>

/// Sends a Disconnect-Peer-Request and ends the peer's thread. The library exports it, but has it in no public header.
extern "C" int fd_psm_terminate(peer_hdr* peer, const char* reason);

#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <string>

#include "common/error.hpp"
#include "common/handle.hpp"

namespace iops {

inline sockaddr_un unix_address(const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
    if (path.size() >= sizeof address.sun_path) throw Error("the path {} is too long for a socket", path);
    path.copy(address.sun_path, path.size());
    return address;
}

/// False, with errno set, when nobody listens there.
inline bool connect_unix(const Fd& socket, const std::string& path) {
    const sockaddr_un address = unix_address(path);
    return connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

}  // namespace iops

// What the commands that look at this host have in common.
#pragma once

#include <fstream>

#include "common/config/config.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {

/// The status of the running forwarder, or null.
inline Json running_status(Shell& shell) {
    try {
        return rpc::Client(shell.socket_path, "iops-control", 5 * second).call("status");
    } catch (const Error&) {
        return nullptr;
    }
}

/// The file that --config names, or else the running forwarder's, or else the installed one.
inline std::string config_path(const Json& params, const Json& status) {
    if (params.contains("config")) return params["config"];
    return status.is_null() ? default_config_path : status["control"]["config"].get<std::string>();
}

/// The first line of a file under /proc or /sys, or nothing.
inline std::string first_line(const std::string& path) {
    std::string line;
    std::ifstream file(path);
    std::getline(file, line);
    return line;
}

}  // namespace iops::ctl

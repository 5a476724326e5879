// What both daemons do to start: their arguments, their directories and their claim to be the only one.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/config.hpp"
#include "common/handle.hpp"

namespace iops {

struct Launch {
    Config config;
    bool check_only = false;
    std::vector<std::string> extra;  ///< what followed "--"
};

struct Daemon {
    std::string name;
    std::string summary;
    std::string extra_help;  ///< empty: it takes nothing after "--"
    std::function<void(const Launch&)> check;
    std::function<void(const Launch&)> run;
};

/// Reads the arguments and the configuration, runs the daemon, and returns the exit status.
int daemon_main(int argc, char** argv, const Daemon& daemon);

/// Makes the directory if need be, and locks it for the daemon `name` for as long as the descriptor is open.
Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix = ".lock");

/// Lets a daemon without root reach a file that root made in its directory. Does nothing for other users.
void give_to_directory_owner(const std::string& path);

}  // namespace iops

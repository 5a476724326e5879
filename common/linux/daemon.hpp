// What both daemons do to start: their arguments, their directories and their claim to be the only one.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/config/config.hpp"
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

/// Lets the process open as many files as its hard limit allows.
void raise_file_limit();
/// Tells systemd that the daemon is up, and forgets why it last failed.
void announce_ready(const Config& config, const std::string& name);
/// Why the daemon last stopped with an error, if it has not been ready since.
std::string last_failure(const std::string& run_dir, const std::string& name);

/// Makes the directory if need be, and locks it for the daemon `name` for as long as the descriptor is open.
Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix = ".lock");

/// Lets a daemon without root reach a file that root made in its directory. Does nothing for other users.
void give_to_directory_owner(const std::string& path);

}  // namespace iops

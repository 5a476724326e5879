// What both daemons do to start: their arguments, their directories and their claim to be the only one.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/config/config.hpp"
#include "common/finding.hpp"
#include "common/handle.hpp"

namespace iops {

struct Launch {
    Config config;
    bool check_only = false;
    bool replaces = false;  ///< it may take over from one that runs
    std::string refusal{};  ///< not empty: why the file was not used. `config` is then the last that was in force.
    std::vector<std::string> extra{};  ///< what followed "--"
};

struct Daemon {
    std::string name;
    std::string summary;
    std::string extra_help;  ///< empty: it takes nothing after "--"
    bool can_replace = false;
    std::function<void(const Launch&)> check;
    std::function<void(const Launch&)> run;
};

/// Reads the arguments and the configuration, runs the daemon, and returns the exit status.
int daemon_main(int argc, char** argv, const Daemon& daemon);

/// Lets the process open as many files as its hard limit allows.
void raise_file_limit();
/// Tells systemd that the daemon is up, and forgets why it last failed.
void announce_ready(const Config& config, const std::string& name);
/// Keeps what is in force, for a start that finds the file bad.
void remember_config(const Config& config, const std::string& name);
/// The warning of a daemon that runs with such a configuration.
void note_refusal(const std::string& refusal, const std::string& name, Findings& found);
/// The file in which `daemon_main` says why the daemon failed.
std::string failure_path(const std::string& run_dir, const std::string& name);
/// Why the daemon last stopped with an error, if it has not been ready since.
std::string last_failure(const std::string& run_dir, const std::string& name);

/// Makes the directory if need be, and locks it for the daemon `name` for as long as the descriptor is open.
Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix = ".lock",
                  Nanos patience = 500 * millisecond);

/// Lets a daemon without root reach a file that root made in its directory. Does nothing for other users.
void give_to_directory_owner(const std::string& path);

}  // namespace iops

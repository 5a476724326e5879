#include "common/linux/daemon.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>

#include <CLI/CLI.hpp>
#include <filesystem>
#include <fstream>
#include <thread>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops {

namespace {

/// It says nothing of the daemon that does run.
struct AlreadyRunning : Error {
    using Error::Error;
};

std::string failure_path(const std::string& run_dir, const std::string& name) {
    return run_dir + "/" + name + ".failure";
}

void note_failure(const std::string& run_dir, const std::string& name, std::string_view cause) {
    const std::string path = failure_path(run_dir, name);
    const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0660));
    std::ignore = write(file.get(), cause.data(), cause.size());
    give_to_directory_owner(path);
}

/// systemd's PrivateTmp= would let the daemon write there, out of everyone's sight, and erase it all at each stop.
bool is_in_private_tmp(const std::string& directory) {
    std::ifstream mounts("/proc/self/mountinfo");
    bool is_private = false;
    size_t longest = 0;
    for (std::string ignored, root, point; mounts >> ignored >> ignored >> ignored >> root >> point;
         std::getline(mounts, ignored)) {
        if (!(directory + "/").starts_with(point + "/") || point.size() < longest) continue;
        longest = point.size();
        is_private = root.find("/systemd-private-") != std::string::npos;
    }
    return is_private;
}

Error unusable(const std::string& directory, const std::string& name, const std::string& cause) {
    if (getenv("RUNTIME_DIRECTORY") == nullptr) {
        return Error(
            "cannot use the directory {}: {}; run as its owner or as root, or name another in the configuration",
            directory, cause);
    }
    const bool in_home = directory.starts_with("/home/") || directory.starts_with("/root/");
    return Error(
        "cannot use the directory {0}: {1}. The unit's sandbox has to let it in: run `install -d -o iops -g iops {0}`, "
        "then `systemctl edit {2}`, and write a drop-in with the lines [Service] and {3}BindPaths={0}",
        directory, cause, name, in_home ? "ProtectHome=tmpfs and " : "");
}

}  // namespace

int daemon_main(int argc, char** argv, const Daemon& daemon) {
    const char* unit_directory = getenv("RUNTIME_DIRECTORY");
    std::string run_dir = unit_directory != nullptr ? unit_directory : "";
    try {
        CLI::App app(daemon.summary, daemon.name);
        Launch launch;
        std::string path = default_config_path;
        app.add_option("-c,--config", path, "The configuration file")->type_name("FILE")->capture_default_str();
        app.add_flag("--check", launch.check_only, "Check the configuration and exit");
        app.set_version_flag("--version", daemon.name + " " IOPS_VERSION);
        if (!daemon.extra_help.empty()) app.add_option("eal", launch.extra, daemon.extra_help);
        CLI11_PARSE(app, argc, argv)

        launch.config = load_config(path);
        run_dir = launch.check_only ? "" : launch.config.run_dir;
        daemon.check(launch);
        if (launch.check_only) {
            fmt::print("{} is good\n", printable(path));
        } else {
            daemon.run(launch);
        }
        return 0;
    } catch (const std::exception& error) {
        log::fatal(daemon.name, error.what());
        if (!run_dir.empty() && dynamic_cast<const AlreadyRunning*>(&error) == nullptr)
            note_failure(run_dir, daemon.name, error.what());
        return 1;
    }
}

void raise_file_limit() {
    if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

void announce_ready(const Config& config, const std::string& name) {
    unlink(failure_path(config.run_dir, name).c_str());
    sd_notify(0, "READY=1");
}

std::string last_failure(const std::string& run_dir, const std::string& name) {
    std::string cause;
    std::getline(std::ifstream(failure_path(run_dir, name)), cause);
    return cause;
}

Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix) {
    if (is_in_private_tmp(directory)) throw unusable(directory, name, "it would be private, and erased at each stop");
    std::error_code error;
    std::filesystem::create_directories(directory, error);
    const std::string path = directory + "/" + name + suffix;
    Fd lock(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0660));
    if (!lock) throw unusable(directory, name, error ? error.message() : errno_text());
    give_to_directory_owner(path);
    // A process that was just killed keeps its lock for a moment.
    for (int tries = 0; flock(lock.get(), LOCK_EX | LOCK_NB) != 0; tries++) {
        if (tries == 50) throw AlreadyRunning(Fault::conflict, "another {} is already running on {}", name, directory);
        std::this_thread::sleep_for(std::chrono::milliseconds(10));
    }
    return lock;
}

void give_to_directory_owner(const std::string& path) {
    struct stat directory {};
    if (geteuid() == 0 && stat(std::filesystem::path(path).parent_path().c_str(), &directory) == 0) {
        std::ignore = lchown(path.c_str(), directory.st_uid, directory.st_gid);
    }
}

}  // namespace iops

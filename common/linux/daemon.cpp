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

#include "common/config/reload.hpp"
#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops {

namespace {

/// It says nothing of the daemon that does run.
struct AlreadyRunning : Error {
    using Error::Error;
};

void write_note(const std::string& path, std::string_view text) {
    const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0660));
    std::ignore = write(file.get(), text.data(), text.size());
    give_to_directory_owner(path);
}

std::string last_good_path(const std::string& run_dir, const std::string& name) {
    return run_dir + "/" + name + ".toml";
}

/// systemd cannot refuse a restart, since it stops a daemon before it starts the next. So a file that has gone bad
/// since the daemon last ran is refused here, and calls go on.
void read_config(Launch& launch, const std::function<void(const Launch&)>& check, const std::string& path,
                 const std::string& last_good) {
    try {
        launch.config = load_config(path);
        check(launch);
    } catch (const Error& error) {
        if (last_good.empty() || launch.check_only || !std::filesystem::exists(last_good)) throw;
        launch.refusal = error.what();
        launch.config = load_config(last_good);
        launch.config.path = std::filesystem::absolute(path).string();
        log::error("{}; going on with the configuration that was last in force", launch.refusal);
    }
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
        std::string fallback;
        app.add_option("--last-good", fallback, "If the file is bad, use what was last in force with this run_dir")
            ->type_name("DIR");
        if (daemon.can_replace)
            app.add_flag("--replace", launch.replaces, "Get ready, and then take over from the one that runs");
        app.set_version_flag("--version", daemon.name + " " IOPS_VERSION);
        if (!daemon.extra_help.empty()) app.add_option("eal", launch.extra, daemon.extra_help);
        CLI11_PARSE(app, argc, argv)

        if (launch.check_only) run_dir.clear();
        const auto check = [&](const Launch& loaded) {
            if (!loaded.check_only) run_dir = loaded.config.run_dir;
            daemon.check(loaded);
        };
        read_config(launch, check, path, fallback.empty() ? "" : last_good_path(fallback, daemon.name));
        if (launch.check_only) {
            fmt::print("{} is good\n", printable(path));
        } else {
            daemon.run(launch);
        }
        return 0;
    } catch (const std::exception& error) {
        log::fatal(daemon.name, error.what());
        if (!run_dir.empty() && dynamic_cast<const AlreadyRunning*>(&error) == nullptr)
            write_note(failure_path(run_dir, daemon.name), error.what());
        // The units restart a daemon at once, which is meant for a crash. This fault will still be there in a moment.
        if (unit_directory != nullptr && !run_dir.empty()) std::this_thread::sleep_for(std::chrono::milliseconds(300));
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
    remember_config(config, name);
    sd_notify(0, "READY=1");
}

void remember_config(const Config& config, const std::string& name) {
    const std::string path = last_good_path(config.run_dir, name);
    write_note(path + ".new", text_of(config.values));
    std::ignore = rename((path + ".new").c_str(), path.c_str());
}

void note_refusal(const std::string& refusal, const std::string& name, Findings& found) {
    if (refusal.empty()) return;
    found.warning("configuration",
                  fmt::format("{} runs with its last good configuration, because of {}", name, refusal),
                  "iopsctl reload  # once the file is mended");
}

std::string failure_path(const std::string& run_dir, const std::string& name) {
    return run_dir + "/" + name + ".failure";
}

std::string last_failure(const std::string& run_dir, const std::string& name) {
    std::string cause;
    std::getline(std::ifstream(failure_path(run_dir, name)), cause);
    return cause;
}

Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix, Nanos patience) {
    if (is_in_private_tmp(directory)) throw unusable(directory, name, "it would be private, and erased at each stop");
    std::error_code error;
    std::filesystem::create_directories(directory, error);
    const std::string path = directory + "/" + name + suffix;
    Fd lock(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0660));
    if (!lock) throw unusable(directory, name, error ? error.message() : errno_text());
    give_to_directory_owner(path);
    // A process that was just killed keeps its lock for a moment.
    for (const Nanos deadline = monotonic_now() + patience; flock(lock.get(), LOCK_EX | LOCK_NB) != 0;) {
        if (monotonic_now() > deadline)
            throw AlreadyRunning(Fault::conflict, "another {} is already running on {}", name, directory);
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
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

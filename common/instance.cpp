#include "common/instance.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <CLI/CLI.hpp>
#include <filesystem>
#include <thread>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {

int daemon_main(int argc, char** argv, const Daemon& daemon) {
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
        daemon.check(launch);
        if (launch.check_only) {
            fmt::print("{} is good\n", printable(path));
        } else {
            daemon.run(launch);
        }
        return 0;
    } catch (const std::exception& error) {
        fmt::print(stderr, "{}: {}\n", daemon.name, printable(error.what()));
        return 1;
    }
}

Fd lock_directory(const std::string& directory, const std::string& name, const std::string& suffix) {
    std::error_code error;
    std::filesystem::create_directories(directory, error);
    const std::string path = directory + "/" + name + suffix;
    Fd lock(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0660));
    if (!lock) {
        throw Error(
            "cannot use the directory {}: {}; run as its owner or as root, or name another in the configuration",
            directory, error ? error.message() : errno_text());
    }
    give_to_directory_owner(path);
    // A process that was just killed keeps its lock for a moment.
    for (int tries = 0; flock(lock.get(), LOCK_EX | LOCK_NB) != 0; tries++) {
        if (tries == 50) throw Error(Fault::conflict, "another {} is already running on {}", name, directory);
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

// The doctor's checks of the two daemons: that they run, with the file as it is now, and find nothing wrong.
#include <systemd/sd-bus.h>

#include <filesystem>

#include "common/linux/daemon.hpp"
#include "common/linux/unix_socket.hpp"
#include "tools/iopsctl/doctor.hpp"

namespace iops::ctl {
namespace {

/// A property of the daemon's unit, or nothing where systemd does not run.
std::string unit_property(const std::string& daemon, const char* interface, const char* property) {
    sd_bus* opened = nullptr;
    char* path = nullptr;
    char* value = nullptr;
    if (sd_bus_open_system(&opened) >= 0 &&
        sd_bus_path_encode("/org/freedesktop/systemd1/unit", (daemon + ".service").c_str(), &path) >= 0) {
        sd_bus_get_property_string(opened, "org.freedesktop.systemd1", path,
                                   fmt::format("org.freedesktop.systemd1.{}", interface).c_str(), property, nullptr,
                                   &value);
    }
    const Handle<sd_bus, sd_bus_flush_close_unref> bus(opened);
    const Handle<char, free> owned_path(path), owned_value(value);
    return value != nullptr ? value : "";
}

}  // namespace

void Doctor::check_daemons() {
    if (!dataplane_runs()) {
        for (const char* daemon : {"iops-control", "iops-dataplane"}) check_stopped(daemon);
    }
    if (status_.is_null()) return;
    check_in_force();
    Findings found = Findings::from_json(status_.value("findings", Json::array()));
    if (!dataplane_runs()) std::erase_if(found, [](const Finding& each) { return each.check == "daemons"; });
    add(found);
    if (status_["forwarding"] == true) good("daemons", "both are up and forwarding");
    if (const Json standby = status_.value("standby", Json());
        !standby.is_null() && !standby["peer_role"].is_null() && standby["differences"].empty())
        good("configuration", "it agrees with that of the box at " + standby["peer"].get<std::string>());
    for (const std::string daemon : {"iops-control", "iops-dataplane"}) {
        if (config_.path == default_config_path && unit_property(daemon, "Unit", "UnitFileState") == "disabled")
            advice("daemons", daemon + " will not start at boot", "systemctl enable " + daemon);
    }
}

void Doctor::check_stopped(const std::string& daemon) {
    const bool is_control = daemon == "iops-control";
    if (is_control && !status_.is_null()) return;
    const std::string journal = "journalctl -e -u " + daemon;
    const std::string start = "systemctl enable --now " + daemon;
    if (connect_unix(Fd(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)),
                     is_control ? config_.control_socket() : config_.dataplane_socket())) {
        if (is_control || !status_.is_null())
            problem("daemons", daemon + " does not answer with this configuration", "systemctl restart " + daemon);
        return;
    }
    if (errno == EACCES)
        return problem("daemons", "only root and the group iops can see " + daemon, "sudo iopsctl doctor");
    if (const std::string cause = last_failure(config_.run_dir, daemon); !cause.empty())
        return problem("daemons", daemon + " is not running. It stopped with: " + cause, journal);
    const std::string result = config_.path == default_config_path ? unit_property(daemon, "Service", "Result") : "";
    if (!result.empty() && result != "success")
        return problem("daemons", fmt::format("{} keeps failing: systemd gives the result {}", daemon, result),
                       journal);
    // Before the first start, nothing is wrong yet.
    std::error_code none;
    const bool has_run = !std::filesystem::is_empty(config_.run_dir, none) && !none;
    add(has_run ? "problem" : "advice", "daemons", daemon + " is not running", start);
}

void Doctor::check_in_force() {
    for (const char* part : {"control", "dataplane"}) {
        if (status_[part].is_null() || status_[part].value("config_digest", config_.digest) == config_.digest) continue;
        problem("configuration",
                fmt::format("{} has changed since iops-{} read it, so the edit is not in force", config_.path, part),
                "iopsctl reload  # it lists what needs a restart");
    }
}

}  // namespace iops::ctl

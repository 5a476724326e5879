// `iopsctl status`.
#include <filesystem>

#include "common/linux/daemon.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

void add_port_rows(std::vector<Row>& rows, const std::string& name, const Json& port) {
    const Json mode = port.value("xdp_mode", Json());
    rows.push_back(
        {name, fmt::format("{} is {} ({}, {} queues, MTU {})", cell(port["name"]), port["up"] == true ? "up" : "down",
                           cell(port["driver"]) + (mode.is_null() ? "" : " in " + cell(mode) + " mode"),
                           cell(port["queues"]), cell(port["mtu"]))});
    if (!port.value("counts_nic_drops", true)) rows.push_back({"", "this NIC does not count what it drops"});
    for (const Json& hop : port["next_hops"]) {
        rows.push_back({"", fmt::format("next hop {} at {}", cell(hop["address"]), cell(hop["mac"]))});
    }
}

std::string text_of_protection(const Json& protection) {
    if (protection["kind"] == "none") return "none before a worker reads: " + cell(protection["why"]);
    return fmt::format(
        "{} for packets in priority state ({} rules)",
        protection["kind"] == "early_drop" ? "XDP keeps room in the ring" : "the NIC has a queue of its own",
        cell(protection["rules"]));
}

std::string text_of_pair(const Json& role, const Json& standby) {
    const std::string other =
        fmt::format("the {} at {}", role == "active" ? "standby" : "active box", cell(standby["peer"]));
    if (standby["in_step"] == false)
        return fmt::format("{}, and not in step with {}", cell(role), cell(standby["peer"]));
    return fmt::format("{}, in step with {} (lag {:.0f} ms)", cell(role), other,
                       standby["lag_seconds"].get<double>() * 1000);
}

}  // namespace

int run_status(Shell& shell, const Command& /*command*/, Json params) {
    Json status;
    try {
        shell.client().set_timeout(5 * second);
        status = shell.call("status");
    } catch (const Error& error) {
        const std::string cause = last_failure(std::filesystem::path(shell.socket_path).parent_path(), "iops-control");
        const std::string problem = error.what() + (cause.empty() ? "" : ". It stopped with: " + cause);
        if (shell.json)
            print_json({{"forwarding", false}, {"problems", {problem}}, {"control", nullptr}, {"dataplane", nullptr}});
        throw Error(error.fault(), "{}", problem);
    }
    shell.disconnect();
    const bool is_well = status["problems"].empty();
    const int exit_status = (params.contains("fit") ? status["fit"] == true : is_well) ? 0 : 1;
    if (shell.json) return print_json(status), exit_status;

    const Json control = status["control"];
    const Json dataplane = status["dataplane"];
    std::vector<Row> rows{{"state", status["forwarding"] == true ? "forwarding"
                                    : is_well                    ? "standing by"
                                                                 : "NOT forwarding"}};
    for (const Json& problem : status["problems"]) rows.push_back({"problem", cell(problem)});
    if (!status["standby"].is_null()) rows.push_back({"role", text_of_pair(status["role"], status["standby"])});
    rows.push_back(
        {"control", fmt::format("{} users ({} in priority state), {} groups, {} bearers", cell(control["users"]),
                                cell(control["raised"]), cell(control["groups"]), cell(control["bearers"]))});
    const Json peers = control.value("peers", Json::object());
    for (const auto& [name, peer] : peers.items()) {
        rows.push_back({name, fmt::format("{} {}", cell(peer["address"]),
                                          peer["problem"].is_null() ? "has no problem"
                                                                    : "has a problem: " + cell(peer["problem"]))});
    }
    if (!dataplane.is_null()) {
        rows.push_back(
            {"dataplane", fmt::format("cores {}; {}; {} hugepages", cell(dataplane["cores"]), cell(dataplane["simd"]),
                                      dataplane["hugepages"] == true ? "with" : "without")});
        for (const char* name : {"sgi", "mb2u"}) {
            if (dataplane["ports"].contains(name)) add_port_rows(rows, name, dataplane["ports"][name]);
        }
        if (dataplane.contains("protection"))
            rows.push_back({"protection", text_of_protection(dataplane["protection"])});
        if (!dataplane.value("attach", Json()).empty())
            rows.push_back({"core", "following " + cell(dataplane["attach"])});
    }
    for (const Json& warning : status.value("warnings", Json::array())) rows.push_back({"warning", cell(warning)});
    fmt::print("{}", format_table(rows));
    return exit_status;
}

}  // namespace iops::ctl

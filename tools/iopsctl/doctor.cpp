#include "tools/iopsctl/doctor.hpp"

#include "tools/iopsctl/views.hpp"

namespace iops::ctl {

Json Doctor::examine(const std::string& path) {
    try {
        config_ = load_config(path);
        const bool serves_another_host = check_remote_attachments();
        if (serves_another_host && config_.sgi.interface.empty() && config_.sgi.device.empty()) return findings_;
        require_ports(config_);
    } catch (const Error& error) {
        problem("configuration", error.what(), "editor " + shell_word(path));
        return findings_;
    }
    good("configuration", path + " is valid");
    if (!status_.is_null() && status_["control"]["config"] != config_.path) status_ = nullptr;
    check_cores();
    check_hugepages();
    check_disk();
    for (const PortId id : port_ids) {
        const PortConfig* port = config_.port(id);
        if (port != nullptr && port->is_pci()) check_pci(port->device.substr(0, port->device.find(',')));
        if (port != nullptr && !port->kernel_name().empty()) check_kernel_side(*port, id);
    }
    check_core();
    check_daemons();
    return findings_;
}

void Doctor::add(const std::string& level, const std::string& check, const std::string& text, const Json& fix) {
    // The daemons find some of the same things.
    if (std::ranges::none_of(findings_,
                             [&](const Json& each) { return each["finding"] == text && each["check"] == check; }))
        findings_.push_back({{"level", level}, {"check", check}, {"finding", text}, {"fix", fix}});
}

void Doctor::add(const Findings& findings) {
    for (const Finding& each : findings) add(each.stops_calls ? "problem" : "advice", each.check, each.text, each.fix);
}

std::string Doctor::edit(std::string_view what) const {
    return fmt::format("editor {}  # {}", shell_word(config_.path), what);
}

int run_doctor(Shell& shell, const Command& /*command*/, Json params) {
    const Json status = running_status(shell);
    const Json findings = Doctor(status).examine(config_path(params, status));
    std::vector<Row> rows;
    for (const Json& each : findings) {
        rows.push_back({cell(each["level"]), cell(each["check"]), cell(each["finding"])});
        if (!each["fix"].is_null()) rows.push_back({"", "", "  run: " + cell(each["fix"])});
    }
    shell.json ? print_json(findings) : fmt::print("{}", format_table(rows));
    return std::any_of(findings.begin(), findings.end(), [](const Json& each) { return each["level"] == "problem"; })
               ? 1
               : 0;
}

}  // namespace iops::ctl

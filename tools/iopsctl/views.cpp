#include "tools/iopsctl/views.hpp"

#include <filesystem>

#include "common/linux/daemon.hpp"
#include "common/text.hpp"

namespace iops::ctl {
namespace {

size_t width_of(std::string_view text) {
    return static_cast<size_t>(std::count_if(text.begin(), text.end(),
                                             [](char byte) { return (static_cast<uint8_t>(byte) & 0xc0U) != 0x80; }));
}

/// A table with a row for each member of `object`.
void print_members(const std::string& title, const Json& object, const Columns& columns) {
    std::vector<Row> rows{{title}};
    for (const Column& column : columns) rows[0].push_back(column.title);
    for (const auto& [key, member] : object.items()) {
        Row& row = rows.emplace_back(Row{key});
        for (const Column& column : columns)
            row.push_back(cell(column.field.empty() ? member : member.at(column.field)));
    }
    fmt::print("\n{}", format_table(rows));
}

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

}  // namespace

std::string cell(const Json& value) {
    if (value.is_string())
        return value.get_ref<const std::string&>().empty() ? "-" : printable(value.get_ref<const std::string&>());
    if (value.is_boolean()) return value == true ? "yes" : "no";
    if (value.is_number()) return value.dump();
    std::vector<std::string> parts;
    for (const auto& [key, member] : value.items())
        parts.push_back((value.is_object() ? key + " " : "") + cell(member));
    return parts.empty() ? "-" : join(parts, ", ");
}

std::string format_table(const std::vector<Row>& rows) {
    std::vector<size_t> widths;
    std::vector<bool> numeric;
    for (const Row& row : rows) {
        widths.resize(std::max(widths.size(), row.size()));
        numeric.resize(widths.size(), rows.size() > 1);
        for (size_t i = 0; i < row.size(); i++) {
            widths[i] = std::max(widths[i], width_of(row[i]));
            if (&row != &rows.front() && (i == 0 || row[i].find_first_not_of("0123456789.") != std::string::npos ||
                                          std::count(row[i].begin(), row[i].end(), '.') > 1)) {
                numeric[i] = false;
            }
        }
    }
    std::string text;
    for (const Row& row : rows) {
        for (size_t i = 0; i < row.size(); i++) {
            const std::string padding(widths[i] - width_of(row[i]), ' ');
            const bool last = i + 1 == row.size();
            text += numeric[i] ? padding + row[i] : row[i] + (last ? "" : padding);
            text += last ? "\n" : "  ";
        }
    }
    return text;
}

Run listing(Columns columns) {
    return [columns = std::move(columns)](Shell& shell, const Command& command, const Json&) {
        std::vector<Row> rows(1);
        for (const Column& column : columns) rows[0].push_back(column.title);
        size_t count = 0;
        shell.for_each(command.method(), [&](Json& record) {
            if (shell.json) return fmt::print("{}\n  {}", count++ == 0 ? "[" : ",", to_line(record));
            Row& row = rows.emplace_back();
            for (const Column& column : columns) row.push_back(cell(record[column.field]));
        });
        fmt::print("{}", !shell.json ? format_table(rows) : count == 0 ? "[]\n" : "\n]\n");
        return 0;
    };
}

Run showing(std::function<void(const Json&)> print) {
    return [print = std::move(print)](Shell& shell, const Command& command, const Json& params) {
        const Json result = shell.call(command.method(), params);
        shell.json ? print_json(result) : print(result);
        return 0;
    };
}

void print_json(const Json& value) {
    fmt::print("{}\n", to_line(value, 2));
}

void print_record(const Json& record) {
    std::vector<Row> rows{{"id", cell(record["id"])}};
    for (const auto& [key, value] : record.items()) {
        if (key != "id") rows.push_back({key, cell(value)});
    }
    fmt::print("{}", format_table(rows));
}

void print_stats(const Json& stats) {
    std::vector<Row> totals;
    for (const char* key : {"received", "originated", "forwarded", "to_host", "queued", "unicast_copies",
                            "bearer_copies", "maps", "unmaps", "icmp_errors"}) {
        totals.push_back({key, cell(stats.value(key, Json()))});
    }
    fmt::print("{}", format_table(totals));
    print_members("CLASS", stats["classes"], {{"PACKETS", "packets"}, {"DROPPED", "dropped"}, {"QUEUED", "queued"}});
    print_members("PORT", stats["ports"],
                  {{"UP", "up"},
                   {"RECEIVED", "received"},
                   {"SENT", "sent"},
                   {"NIC DROPS", "nic_drops"},
                   {"RING FULL", "ring_full"},
                   {"BUFFERS IN USE", "buffers_in_use"}});
    print_members("DROP", stats["drops"], {{"PACKETS", ""}});
    std::vector<Row> stages{{"STAGE", "CYCLES", "PER PACKET"}};
    for (const char* stage : {"receive", "parse", "classify", "replicate", "transmit"}) {
        const Json& cycles = stats["cycles"][stage];
        stages.push_back(
            {stage, cell(cycles),
             fmt::format("{:.1f}", cycles.get<double>() / std::max(stats["received"].get<double>(), 1.0))});
    }
    fmt::print("\n{}", format_table(stages));
}

void print_explanation(const Json& verdict) {
    const size_t copies = verdict["unicast_copies"].get<size_t>() + verdict["bearer_copies"].get<size_t>();
    if (verdict["verdict"] == "to_host") {
        fmt::print("left to the kernel: {}\n", printable(verdict.value("note", "it is for no pool or group")));
    } else if (verdict["verdict"] == "blocked") {
        fmt::print("blocked: the rules let it through, but it would not be heard\n");
    } else if (verdict["verdict"] == "forwarded" && copies == 0) {
        fmt::print("forwarded as a private call, in class {}\n", cell(verdict["class"]));
    } else if (verdict["verdict"] == "forwarded") {
        fmt::print("forwarded as a group call, in class {}: {} unicast and {} bearer copies\n", cell(verdict["class"]),
                   cell(verdict["unicast_copies"]), cell(verdict["bearer_copies"]));
    }
    for (const Json& drop : verdict["drops"]) {
        fmt::print("{} as {}: {}\n", verdict["verdict"] == "forwarded" ? "some copies dropped" : "dropped",
                   cell(drop["name"]), cell(drop["meaning"]));
    }
    for (const Json& frame : verdict["frames"]) {
        fmt::print("  {} > {}{}, DSCP {}, by {} to {}\n", cell(frame["from"]), cell(frame["to"]),
                   frame["tunnelled"] == true ? " (tunnel)" : "", cell(frame["dscp"]), cell(frame["port"]),
                   cell(frame["next_hop"]));
    }
    if (copies > verdict["frames"].size()) fmt::print("  and {} more\n", copies - verdict["frames"].size());
    if (verdict["verdict"] != "to_host" && verdict.contains("note")) fmt::print("but {}\n", cell(verdict["note"]));
    for (const Json& problem : verdict.value("problems", Json::array())) fmt::print("problem: {}\n", cell(problem));
}

int run_status(Shell& shell, const Command& /*command*/, Json /*params*/) {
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
    const int exit_status = status["forwarding"] == true ? 0 : 1;
    if (shell.json) return print_json(status), exit_status;

    const Json& control = status["control"];
    const Json& dataplane = status["dataplane"];
    std::vector<Row> rows{{"state", exit_status == 0 ? "forwarding" : "NOT forwarding"}};
    for (const Json& problem : status["problems"]) rows.push_back({"problem", cell(problem)});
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

int run_get(Shell& shell, const Command& /*command*/, Json params) {
    const Json found = shell.call("get", params);
    if (shell.json) {
        Json values = Json::object();
        for (const Json& setting : found) values[setting["key"].get<std::string>()] = setting["value"];
        print_json(values);
    } else if (params.contains("key")) {
        fmt::print("{}\n", cell(found[0]["value"]));
    } else {
        std::vector<Row> rows{{"KEY", "VALUE", "FROM", "MEANING"}};
        for (const Json& each : found)
            rows.push_back({cell(each["key"]), cell(each["value"]), cell(each["source"]), cell(each["help"])});
        fmt::print("{}", format_table(rows));
    }
    return 0;
}

void Progress::update(size_t done) {
    constexpr size_t worth_showing = 10'000;
    if (total_ < worth_showing) return;
    if (isatty(STDERR_FILENO) != 0) {
        fmt::print(stderr, "\r{} {} of {} ({}%)", verb_, done, total_, done * 100 / total_);
        drawn_ = true;
    } else if (const size_t tenth = done * 10 / total_; std::exchange(shown_tenth_, tenth) != tenth) {
        fmt::print(stderr, "{} {} of {} ({}%)\n", verb_, done, total_, done * 100 / total_);
    }
}

Progress::~Progress() {
    if (drawn_) static_cast<void>(fputs("\n", stderr));
}

}  // namespace iops::ctl

#include "tools/iopsctl/views.hpp"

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

/// The same as `cell`, but it knows which fields are times.
std::string field_cell(const std::string& field, const Json& value) {
    if (field != "last_heard") return cell(value);
    if (value.is_null()) return "never";
    const auto seconds = value.get<int64_t>();
    return seconds == 0     ? "now"
           : seconds < 120  ? fmt::format("{} s ago", seconds)
           : seconds < 7200 ? fmt::format("{} min ago", seconds / 60)
                            : fmt::format("{} h ago", seconds / 3600);
}

/// An ID and its address, or only the address.
std::string party(const Json& id, const Json& address) {
    return id.is_null() ? cell(address) : fmt::format("{} ({})", cell(address), cell(id));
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
            for (const Column& column : columns) row.push_back(field_cell(column.field, record[column.field]));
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
        if (key != "id") rows.push_back({key, field_cell(key, value)});
    }
    fmt::print("{}", format_table(rows));
}

int run_stats(Shell& shell, const Command& /*command*/, Json params) {
    const Json stats = shell.call("stats");
    if (params.contains("reset")) shell.call("stats.reset");
    shell.json ? print_json(stats) : print_stats(stats);
    return 0;
}

void print_reload(const Json& result) {
    fmt::print("{}\n", result["applied"].empty() ? "nothing to apply" : "applied: " + cell(result["applied"]));
    if (!result["needs_restart"].empty())
        fmt::print("needs a restart: {}\n  run: systemctl restart iops-control iops-dataplane\n",
                   cell(result["needs_restart"]));
    if (result["dataplane"] == false)
        fmt::print("iops-dataplane does not answer, and will read the file when it starts\n");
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
        fmt::print("  {} > {}{}, DSCP {}, by {} to {}{}\n", cell(frame["from"]), cell(frame["to"]),
                   frame["tunnelled"] == true ? " (tunnel)" : "", cell(frame["dscp"]), cell(frame["port"]),
                   cell(frame["next_hop"]),
                   frame.value("to_id", Json()).is_null() ? "" : ", for " + cell(frame["to_id"]));
    }
    if (copies > verdict["frames"].size()) fmt::print("  and {} more\n", copies - verdict["frames"].size());
    if (verdict["verdict"] != "to_host" && verdict.contains("note")) fmt::print("but {}\n", cell(verdict["note"]));
    if (!verdict.value("source_id", Json()).is_null() || !verdict.value("destination_id", Json()).is_null())
        fmt::print("from {} to {}\n", party(verdict["source_id"], verdict["source"]),
                   party(verdict["destination_id"], verdict["destination"]));
    for (const Json& problem : verdict.value("problems", Json::array())) fmt::print("problem: {}\n", cell(problem));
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

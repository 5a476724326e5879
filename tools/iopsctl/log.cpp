// `iopsctl log`: the incident log, for people, scripts and spreadsheets.
#include <csv.h>

#include <ctime>

#include "common/text.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

/// A span back from now goes by the log's own clock, so it is right even if the wall clock has jumped.
Json parse_since(const std::string& given) {
    const std::string text = lower(trim(given.ends_with(" ago") ? given.substr(0, given.size() - 4) : given));
    const size_t digits = std::min(text.find_first_not_of("0123456789"), text.size());
    static const std::map<std::string_view, uint64_t> units{
        {"s", 1}, {"m", 60}, {"min", 60}, {"h", 3600}, {"d", 86400}};
    if (const auto unit = units.find(trim(std::string_view(text).substr(digits))); digits != 0 && unit != units.end())
        return {{"within", parse_number(text.substr(0, digits), 0, 30'000, "the span") * unit->second}};
    const time_t now = time(nullptr);
    for (const std::string_view form : {"%Y-%m-%dt%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dt%H:%M", "%Y-%m-%d %H:%M",
                                        "%Y-%m-%d", "%H:%M:%S", "%H:%M", "@%s"}) {
        tm parts{};
        localtime_r(&now, &parts);
        parts.tm_hour = parts.tm_min = parts.tm_sec = 0;
        const char* rest = strptime(text.c_str(), form.data(), &parts);
        if (rest == nullptr) continue;
        if (*rest == '.') rest += 1 + strspn(rest + 1, "0123456789");
        const std::string zone = *rest == 'z' ? "Z" : rest;
        tm offset{};
        const char* end = zone.empty() ? "" : strptime(zone.c_str(), "%z", &offset);
        if (end == nullptr || *end != '\0') continue;
        parts.tm_isdst = -1;
        time_t since = zone.empty() ? mktime(&parts) : timegm(&parts) - offset.tm_gmtoff;
        if (form.starts_with("%H") && since > now) since -= 24 * 3600;  // a night's incident runs over midnight
        return {{"since", std::max<time_t>(since, 0)}};
    }
    throw Error("{} is not a time; write one like 15m, 2h, 14:30 or 2026-12-21T14:30", quote(given));
}

std::string local_time(const Json& entry, const char* form) {
    const auto seconds = entry["time"].get<time_t>();
    tm local{};
    std::array<char, 64> text{};
    return {text.data(), strftime(text.data(), text.size(), form, localtime_r(&seconds, &local))};
}

/// A spreadsheet runs a cell that starts like a formula, even in quotes. One that splits at semicolons would find more
/// such cells inside ours.
void write_cell(const Json& value, char then) {
    std::string text;
    bool is_start = true;
    for (const char letter : value.is_null() ? "" : cell(value)) {
        if (is_start && std::string_view("=+-@").find(letter) != std::string_view::npos) text += '\'';
        is_start = letter == ';' || (is_start && (letter == ' ' || letter == '"'));
        text += letter;
    }
    csv_fwrite(stdout, text.data(), text.size());
    fmt::print("{}", then == '\n' ? "\r\n" : ",");
}

void print_entry(const Json& entry) {
    const std::string by =
        entry["by"].is_null() ? "" : fmt::format("  [{} {}]", cell(entry["by_kind"]), cell(entry["by"]));
    const bool names_user = !entry["user"].is_null() && entry["event"] != "account";
    fmt::print("{}  {:<10}  {}{}{}\n", local_time(entry, "%F %T"), cell(entry["event"]),
               names_user ? cell(entry["user"]) + " " : "", cell(entry["text"]), by);
}

}  // namespace

int run_log(Shell& shell, const Command& /*command*/, Json params) {
    const bool as_csv = params.contains("csv");
    if (as_csv && shell.json) throw Error(Fault::request, "give --csv or --json, not both");
    Json query = params.contains("since") ? parse_since(params["since"]) : Json::object();
    if (params.contains("user")) query["user"] = params["user"];
    Json page = shell.call("log", query);
    if (as_csv) fmt::print("number,time,event,user,by_kind,by,text\r\n");
    size_t count = 0;
    for (; !page.empty(); page = shell.call("log", query)) {
        query["after"] = page.back()["number"];
        for (Json& entry : page) {
            if (shell.json) {
                fmt::print("{}\n  {}", count++ == 0 ? "[" : ",", to_line(entry));
            } else if (as_csv) {
                entry["time"] = local_time(entry, "%FT%T%z");
                for (const char* field : {"number", "time", "event", "user", "by_kind", "by"})
                    write_cell(entry[field], ',');
                write_cell(entry["text"], '\n');
            } else {
                print_entry(entry);
            }
        }
    }
    if (shell.json) fmt::print("{}", count == 0 ? "[]\n" : "\n]\n");
    return 0;
}

}  // namespace iops::ctl

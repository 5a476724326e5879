// `iopsctl top`: rates, from the difference between two readings of the counters.
#include "common/text.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

constexpr size_t most_rows = 8;

struct Reading {
    explicit Reading(Shell& shell)
        : stats(shell.call("stats")), time(monotonic_now()), groups(shell.call("group.busiest", {{"limit", 1000}})) {}

    Json stats;
    Nanos time;
    Json groups;
};

/// A counter that fell belongs to a data plane that restarted.
double growth(const Json& before, const Json& after) {
    return after.get<double>() - (before.is_number() && before <= after ? before.get<double>() : 0);
}

Json rates_between(Reading& before, Reading& after) {
    const double seconds = static_cast<double>(after.time - before.time) / second;
    const auto grown = [&](const std::string& path) {
        return growth(before.stats[Json::json_pointer(path)], after.stats[Json::json_pointer(path)]);
    };
    const auto rate = [&](const std::string& path) { return std::llround(grown(path) / seconds); };
    Json view = {{"received", rate("/received")}, {"sent", 0}, {"drops", Json::object()}, {"groups", Json::array()}};
    for (const auto& [port, counters] : after.stats["ports"].items()) {
        view["sent"] = view["sent"].get<int64_t>() + rate("/ports/" + port + "/sent");
        view["nic_drops"] = view.value("nic_drops", int64_t{0}) + rate("/ports/" + port + "/nic_drops");
    }
    for (const auto& [name, counters] : after.stats["classes"].items()) {
        const std::string path = "/classes/" + name;
        const double served = std::max(grown(path + "/packets") - grown(path + "/dropped"), 1.0);
        view["classes"][name] = {{"packets", rate(path + "/packets")},
                                 {"dropped", rate(path + "/dropped")},
                                 {"queued", counters["queued"]},
                                 {"delay_us", std::llround(grown(path + "/waited_ns") / served / microsecond)}};
    }
    for (const auto& [name, total] : after.stats["drops"].items()) {
        if (total != 0) view["drops"][name] = {{"rate", rate("/drops/" + name)}, {"total", total}};
    }
    for (const Json& group : after.groups) {
        const auto then = std::find_if(before.groups.begin(), before.groups.end(),
                                       [&](const Json& each) { return each["address"] == group["address"]; });
        const auto rate_of = [&](const char* key) {
            return std::llround(growth(then != before.groups.end() ? (*then)[key] : Json(), group[key]) / seconds);
        };
        if (rate_of("packets") == 0 || view["groups"].size() == most_rows) continue;
        view["groups"].push_back({{"id", group["id"]},
                                  {"address", group["address"]},
                                  {"packets", rate_of("packets")},
                                  {"copies", rate_of("copies")}});
    }
    return view;
}

std::string draw(const Json& view) {
    std::vector<Row> classes{{"CLASS", "PACKETS/S", "DROPPED/S", "QUEUED", "DELAY µS"}};
    for (const char* name : {"emergency", "imminent_peril", "normal"}) {
        const Json& of = view["classes"][name];
        classes.push_back({name, cell(of["packets"]), cell(of["dropped"]), cell(of["queued"]), cell(of["delay_us"])});
    }
    std::vector<Row> drops{{"DROP", "PACKETS/S", "TOTAL"}};
    for (const auto& [name, drop] : view["drops"].items())
        drops.push_back({name, cell(drop["rate"]), cell(drop["total"])});
    std::vector<Row> groups{{"BUSIEST GROUPS", "ADDRESS", "PACKETS/S", "COPIES/S"}};
    for (const Json& of : view["groups"])
        groups.push_back({cell(of["id"]), cell(of["address"]), cell(of["packets"]), cell(of["copies"])});
    std::vector<Row> raised{{"IN PRIORITY STATE", "CLASS", "ADDRESSES"}};
    for (const Json& user : view["raised"])
        raised.push_back({cell(user["id"]), cell(user["priority"]), cell(user["addresses"])});
    if (raised.size() > most_rows + 1) {
        raised.resize(most_rows + 1);
        raised.push_back({"and more"});
    }
    return fmt::format("received {}/s, sent {}/s, lost by the NIC {}/s\n\n{}\n{}\n{}\n{}", cell(view["received"]),
                       cell(view["sent"]), cell(view["nic_drops"]), format_table(classes), format_table(drops),
                       format_table(groups), format_table(raised));
}

}  // namespace

int run_top(Shell& shell, const Command& /*command*/, Json params) {
    const Params given(params, {"interval", "count"});
    const auto interval = static_cast<Nanos>(given.number("interval", 1, 3600, 1)) * second;
    const bool on_screen = !shell.json && isatty(STDOUT_FILENO) != 0;
    // A script that forgot --count gets one view, and not a command that never ends.
    const uint64_t count = given.number("count", 1, UINT64_MAX, on_screen ? UINT64_MAX : 1);
    const Interruption interruption;
    Reading before(shell);
    for (uint64_t shown = 0; shown < count; shown++) {
        Interruption::wait(-1, shown == 0 && on_screen ? 200 * millisecond : interval);
        if (Interruption::happened()) break;
        std::string text;
        try {
            Reading after(shell);
            Json view = rates_between(before, after);
            view["raised"] = shell.call("user.raised", {{"limit", shell.json ? 1000 : most_rows + 1}});
            text = shell.json ? to_line(view) + "\n" : draw(view);
            before = std::move(after);
        } catch (const Error& error) {
            if (!on_screen) throw;
            shell.disconnect();  // keep watching while a daemon restarts
            text = printable(error.what()) + "\n";
        }
        fmt::print("{}{}", on_screen ? "\x1b[H\x1b[Jiopsctl top: Ctrl-C ends it\n\n" : "", text);
        static_cast<void>(fflush(stdout));
    }
    return 0;
}

}  // namespace iops::ctl

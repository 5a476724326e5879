// `iopsctl top`: rates, from the difference between two readings of the counters.
#include <termios.h>

#include "common/rates.hpp"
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

Json view_between(const Reading& before, const Reading& after) {
    const double seconds = static_cast<double>(after.time - before.time) / second;
    Json view = rates_between(before.stats, after.stats, after.time - before.time);
    view["groups"] = Json::array();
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

/// While it lasts, the terminal hands over each key at once, and does not show it.
class Keys {
public:
    explicit Keys(bool is_wanted) : is_on_(is_wanted && tcgetattr(STDIN_FILENO, &before_) == 0) {
        termios raw = before_;
        raw.c_lflag &= ~tcflag_t{ICANON | ECHO};
        raw.c_cc[VMIN] = 1;
        if (is_on_) tcsetattr(STDIN_FILENO, TCSANOW, &raw);
    }
    Keys(const Keys&) = delete;
    Keys& operator=(const Keys&) = delete;
    ~Keys() {
        if (is_on_) tcsetattr(STDIN_FILENO, TCSANOW, &before_);
    }

    /// False if q or Ctrl-C comes first.
    [[nodiscard]] bool wait(Nanos time) const {
        const Nanos deadline = monotonic_now() + time;
        while (Interruption::wait(is_on_ ? STDIN_FILENO : -1, std::max<Nanos>(deadline - monotonic_now(), 0))) {
            if (char key = 0; read(STDIN_FILENO, &key, 1) != 1 || key == 'q' || key == 'Q') return false;
        }
        return !Interruption::happened();
    }

private:
    termios before_{};
    bool is_on_;
};

}  // namespace

int run_top(Shell& shell, const Command& /*command*/, Json params) {
    const Params given(params, {"interval", "count"});
    const auto interval = static_cast<Nanos>(given.number("interval", 1, 3600, 1)) * second;
    const bool on_screen = !shell.json && isatty(STDOUT_FILENO) != 0;
    // A script that forgot --count gets one view, and not a command that never ends.
    const uint64_t count = given.number("count", 1, UINT64_MAX, on_screen ? UINT64_MAX : 1);
    const Interruption interruption;
    const Keys keys(on_screen);
    Reading before(shell);
    for (uint64_t shown = 0; shown < count; shown++) {
        if (!keys.wait(shown == 0 && on_screen ? 200 * millisecond : interval)) break;
        std::string text;
        try {
            Reading after(shell);
            Json view = view_between(before, after);
            view["raised"] = shell.call("user.raised", {{"limit", shell.json ? 1000 : most_rows + 1}});
            text = shell.json ? to_line(view) + "\n" : draw(view);
            before = std::move(after);
        } catch (const Error& error) {
            if (!on_screen) throw;
            shell.disconnect();  // keep watching while a daemon restarts
            text = printable(error.what()) + "\n";
        }
        fmt::print("{}{}", on_screen ? "\x1b[H\x1b[Jiopsctl top: q ends it\n\n" : "", text);
        static_cast<void>(fflush(stdout));
    }
    return 0;
}

}  // namespace iops::ctl

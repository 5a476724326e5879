// `iopsctl events`.
#include "tools/iopsctl/views.hpp"
#include "tools/iopsctl/watch.hpp"

namespace iops::ctl {
namespace {

std::string describe_event(Json& event) {
    const std::string kind = cell(event["event"]);
    const char* state = event["up"] == true ? "up" : "down";
    if (kind == "priority")
        return fmt::format("{} {} (was {})", cell(event["user"]), cell(event["priority"]), cell(event["was"]));
    if (kind == "link") return fmt::format("{} {}", cell(event["port"]), state);
    if (kind == "bearer") {
        return fmt::format("{} {}{}", cell(event["bearer"]), cell(event["state"]),
                           event["cause"].is_null() ? "" : ": " + cell(event["cause"]));
    }
    if (kind == "role") return cell(event["role"]);
    if (kind == "dataplane") return state;
    if (kind == "lost") return cell(event["count"]) + " events, because they came too fast";
    return fmt::format("{} at {}", cell(event["user"]), cell(event["addresses"]));
}

}  // namespace

int run_events(Shell& shell, const Command& /*command*/, Json params) {
    Watch watch(params);
    shell.call("events.subscribe");
    rpc::Client& client = shell.client();
    while (watch.goes_on()) {
        if (!client.has_message() && !Interruption::wait(client.fd(), 100 * millisecond)) continue;
        Json event = client.next_message()["params"];
        watch.take();
        if (shell.json) {
            fmt::print("{}\n", to_line(event));
        } else {
            const std::string time = time_of_day(static_cast<Nanos>(event["time"].get<double>() * second));
            fmt::print("{}  {:<10}  {}\n", time.substr(0, time.size() - 3), cell(event["event"]),
                       describe_event(event));
        }
        static_cast<void>(fflush(stdout));
    }
    shell.disconnect();
    return 0;
}

}  // namespace iops::ctl

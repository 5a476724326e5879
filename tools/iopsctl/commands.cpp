#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

using Kind = Argument::Kind;

Argument word(std::string name, std::string param, std::string help, std::string completes = {}) {
    return {.name = std::move(name),
            .param = std::move(param),
            .required = true,
            .help = std::move(help),
            .completes = std::move(completes)};
}

Argument option(std::string name, std::string value_name, std::string param, std::string help, Kind kind = Kind::one) {
    return {.name = std::move(name),
            .param = std::move(param),
            .kind = kind,
            .value_name = std::move(value_name),
            .help = std::move(help)};
}

Argument flag(std::string name, std::string param, std::string help) {
    return option(std::move(name), "", std::move(param), std::move(help), Kind::flag);
}

Argument required(Argument argument, bool is_required = true) {
    argument.required = is_required;
    return argument;
}

Argument one_of(Argument argument, std::vector<std::string> choices, Kind kind = Kind::one) {
    argument.choices = std::move(choices);
    argument.kind = kind;
    return argument;
}

Argument listed_by(Argument argument, std::string method) {
    argument.completes = std::move(method);
    return argument;
}

void add_list_show_remove(std::vector<Command>& all, const std::string& kind, const std::string& sample,
                          Columns columns, const std::string& removal) {
    const Argument id = word(kind == "user" || kind == "group" ? "ID" : "NAME", "id", "The " + kind, kind + ".list");
    all.push_back(
        {kind + " list", "List the " + kind + "s", {}, "--json " + kind + " list", listing(std::move(columns))});
    all.push_back({kind + " show", "Show one " + kind, {id}, kind + " show " + sample, showing(print_record)});
    all.push_back({kind + " remove", removal, {id}, kind + " remove " + sample});
}

void add_users(std::vector<Command>& all) {
    const Argument id =
        word("ID", "id", "The user's MC service ID, its address, or a short name like alice", "user.list");
    const Argument group = word("GROUP", "group", "The group's ID, its address, or a short name", "group.list");
    const Argument away = flag("--away", "away", "Take ID as it is, even if that user is not discovered now");
    all.push_back(
        {"user add",
         "Add a discovered user, or replace the one with that ID",
         {word("ID", "id", "The user's MC service ID", "user.list"),
          required(option("--address", "IP", "addresses", "An address in a UE pool", Kind::many)),
          listed_by(option("--group", "ID", "groups", "A group that the user is in", Kind::many), "group.list"),
          flag("--priority", "priority", "Start in emergency"),
          option("--expires", "SECONDS", "expires", "Remove the user unless added again by then")},
         "user add sip:alice@iops.example --address 10.45.0.2 --group sip:fire@iops.example"});
    all.push_back(
        {"user priority",
         "Put a user in priority state until you end it, whatever its handset says",
         {id,
          one_of(word("CLASS", "priority", "The class of the user's calls"), {"emergency", "imminent-peril", "normal"}),
          away},
         "user priority alice emergency"});
    all.push_back(
        {"user join", "Put a user in a group, whatever its handset says", {id, group, away}, "user join alice fire"});
    all.push_back({"user leave",
                   "Take a user out of a group, whatever its handset says",
                   {id, group, away},
                   "user leave alice fire"});
    all.push_back({"user overrides",
                   "List the priorities and memberships that an operator has set",
                   {},
                   "user overrides",
                   listing({{"ID", "id"},
                            {"PRIORITY", "priority"},
                            {"JOINED", "joined"},
                            {"LEFT", "left"},
                            {"DISCOVERED", "discovered"}})});
    all.push_back(
        {"user listening",
         "Say whether a user receives a bearer",
         {id, word("BEARER", "bearer", "The bearer", "bearer.list"),
          one_of(word("STATE", "listening", "on stops unicast copies for its groups"), {"on", "off"}, Kind::on_off)},
         "user listening sip:alice@iops.example cell1 on"});
    all.push_back({"user import",
                   "Add all the users of a CSV file, or none",
                   {word("FILE", "file", "With the columns id, address, groups, priority; - is standard input"),
                    option("--encoding", "NAME", "encoding",
                           "The code page of a file that is not Unicode (default: windows-1252)")},
                   "user import roster.csv",
                   run_import});
    add_list_show_remove(all, "user", "sip:alice@iops.example",
                         {{"ID", "id"},
                          {"ADDRESSES", "addresses"},
                          {"PRIORITY", "priority"},
                          {"GROUPS", "groups"},
                          {"LAST HEARD", "last_heard"}},
                         "Remove a user, with its overrides");
}

void add_groups(std::vector<Command>& all) {
    all.push_back(
        {"group add",
         "Add a group, or change the one with that ID",
         {word("ID", "id", "The group's ID", "group.list"),
          required(option("--address", "IP", "addresses", "Its multicast address; one for each family", Kind::many)),
          listed_by(option("--bearer", "NAME", "bearers", "A bearer that can carry it", Kind::many), "bearer.list"),
          one_of(option("--delivery", "MODE", "delivery", "Who gets copies (default: auto)"),
                 {"auto", "unicast", "bearer", "both"}),
          one_of(option("--service", "SERVICE", "service", "The only service whose users may join over SIP"),
                 {"mcptt", "mcdata", "any"}),
          option("--tunnel-port", "PORT", "tunnel_port", "Send unicast copies whole, inside UDP to this port")},
         "group add sip:fire@iops.example --address 239.1.0.1 --bearer cell1"});
    add_list_show_remove(all, "group", "sip:fire@iops.example",
                         {{"ID", "id"},
                          {"ADDRESSES", "addresses"},
                          {"MEMBERS", "member_count"},
                          {"PRIORITY", "priority"},
                          {"DELIVERY", "delivery"},
                          {"BEARERS", "bearers"}},
                         "Remove a group; its members stay discovered");
}

void add_bearers(std::vector<Command>& all) {
    all.push_back(
        {"bearer add",
         "Add a broadcast bearer, or change the one with that name",
         {word("NAME", "id", "A name of your choice", "bearer.list"),
          option("--to", "IP:PORT", "to", "Its MB2-U or N6mb endpoint (default: request it from the network)"),
          option("--interface", "TUN", "interface",
                 "In place of --to: send plain IP packets into this interface, like srsRAN's sgi_mb"),
          option("--tmgi", "HEX", "tmgi", "With --to or --interface: its TMGI, without which it is not announced"),
          option("--rate", "RATE", "rate", "The most that it carries, like 2mbit"),
          one_of(option("--kind", "KIND", "kind", "An LTE bearer or a 5G session (default: lte)"),
                 {"lte", "5g-broadcast", "5g-multicast"}),
          option("--area", "CODE", "areas", "A service area (LTE) or tracking area (5G) to request", Kind::many),
          option("--ssm", "SOURCE,GROUP", "ssm", "5G: plain multicast with these addresses, not a tunnel")},
         "bearer add cell1 --to 10.201.0.9:5000"});
    add_list_show_remove(all, "bearer", "cell1",
                         {{"NAME", "id"},
                          {"TO", "to"},
                          {"TMGI", "tmgi"},
                          {"RATE", "rate"},
                          {"KIND", "kind"},
                          {"STATE", "state"},
                          {"INTERFACE", "interface"}},
                         "Remove a bearer; its listeners go back to unicast");
}

void add_accounts(std::vector<Command>& all) {
    all.push_back(
        {"account add",
         "Add an account for SIP discovery, or replace the one with that name",
         {word("NAME", "id", "The IOPS MC ID, which is the digest user name", "account.list"),
          flag("--password-stdin", "password_stdin", "Read the password from standard input"),
          option("--service-id", "ID", "service_ids", "An ID that it may publish, for either service", Kind::many),
          option("--mcptt-id", "ID", "mcptt_ids", "The same, for MCPTT only", Kind::many),
          option("--mcdata-id", "ID", "mcdata_ids", "The same, for MCData only", Kind::many),
          listed_by(option("--group", "ID", "groups", "A group that it may join (default: any)", Kind::many),
                    "group.list"),
          flag("--allow-priority", "allow_priority", "It may ask for priority state"),
          flag("--deny-sharing", "deny_sharing", "Its address is never shown to others"),
          flag("--deny-service", "deny_service", "It may not use IOPS at all"),
          flag("--softphone", "softphone", "An ordinary SIP phone: registering discovers it, and it calls by INVITE"),
          option("--ha1-sha256", "HEX", "ha1_sha256", "Beside --ha1: the same for SHA-256"),
          option("--ha1", "HEX", "ha1", "In place of a password: its digest, as export writes it"),
          option("--realm", "REALM", "realm", "The realm of that digest (default: sip.realm)")},
         "account add alice --password-stdin --service-id sip:alice@iops.example --allow-priority"});
    all.push_back({"account import",
                   "Add all the accounts of a CSV file, or none",
                   {word("FILE", "file",
                         "With the columns name, password, service ids, groups, priority, sharing, service, softphone"),
                    option("--encoding", "NAME", "encoding",
                           "The code page of a file that is not Unicode (default: windows-1252)")},
                   "account import accounts.csv",
                   run_import});
    add_list_show_remove(all, "account", "alice",
                         {{"NAME", "id"},
                          {"SERVICE IDS", "service_ids"},
                          {"MCPTT IDS", "mcptt_ids"},
                          {"MCDATA IDS", "mcdata_ids"},
                          {"PRIORITY", "allow_priority"},
                          {"GROUPS", "groups"},
                          {"BARRED", "barred"}},
                         "Remove an account, and end its users' discovery");
    const Argument account = word("NAME", "id", "The account, or one of its users", "account.list");
    all.push_back({"account bar",
                   "End an account's discovery at once, and refuse it from now on",
                   {account},
                   "account bar alice"});
    all.push_back({"account unbar", "Let a barred account in again", {account}, "account unbar alice"});
}

void add_tuning(std::vector<Command>& all) {
    Argument key = word("KEY", "key", "A setting; `iopsctl get` lists them");
    key.completes = "get";
    all.push_back({"get", "Show the live settings, or one", {required(key, false)}, "get sgi.rate", run_get});
    all.push_back({"set",
                   "Change a setting now, and keep it across restarts",
                   {key, word("VALUE", "value", "Its new value")},
                   "set sgi.rate 50mbit"});
    all.push_back({"unset", "Go back to the configuration file's value", {key}, "unset sgi.rate"});
    all.push_back({"reload",
                   "Check the configuration file, apply it, and list what needs a restart",
                   {},
                   "reload",
                   showing(print_reload)});
    all.push_back(
        {"role",
         "Show whether this box is the active one or the standby, or make it so",
         {one_of(required(word("ROLE", "role", "What keepalived has decided"), false), {"active", "standby"})},
         "role",
         showing([](const Json& result) { fmt::print("{}\n", cell(result["role"])); })});
}

void add_watching(std::vector<Command>& all) {
    const Argument count = option("--count", "N", "count", "Stop after this many");
    const Argument seconds = option("--seconds", "N", "seconds", "Stop after this long");
    const Argument drops = flag("--drops", "drops", "Only dropped packets");
    const Argument filter{.name = "FILTER",
                          .param = "filter",
                          .kind = Kind::many,
                          .help = "A filter in tcpdump's language, in which a host may be a user or a group",
                          .completes = "user.list group.list"};
    all.push_back({"stats",
                   "Show the counters",
                   {flag("--reset", "reset", "Then start them from zero; the metrics go on")},
                   "--json stats",
                   run_stats});
    all.push_back({"top",
                   "Watch rates, drops, queues, the busiest groups and who has priority",
                   {option("--interval", "SECONDS", "interval", "Time between views (default: 1)"), count},
                   "top",
                   run_top});
    all.push_back({"explain",
                   "Say what would happen to a UDP packet, and why",
                   {word("SRC", "source", "Its sender: an address or a user", "user.list"),
                    word("DST", "destination", "An address, a user or a group", "user.list group.list"),
                    option("--ttl", "N", "ttl", "Its TTL (default: 64)")},
                   "explain alice fire",
                   showing(print_explanation)});
    all.push_back({"trace",
                   "Print a line for each packet received, sent or dropped",
                   {count, seconds, drops, filter},
                   "trace --drops host alice",
                   run_trace});
    all.push_back({"capture",
                   "Save packets to pcapng, dropped ones with their reason",
                   {word("FILE", "file", "The file to write; - is standard output"), count, seconds, drops,
                    option("--snaplen", "BYTES", "snaplen", "The most to keep of each frame (default: 2048)"), filter},
                   "capture call.pcapng --seconds 10 udp port 40000",
                   run_capture});
    all.push_back({"events",
                   "Follow discoveries, expiries, priority changes, bearers and link changes",
                   {count, seconds},
                   "--json events",
                   run_events});
    all.push_back({"log",
                   "Read the incident log: what happened, when, and who did it",
                   {option("--since", "TIME", "since", "Like 15m, 2h, 14:30, or 2026-12-21T14:30 in local time"),
                    listed_by(option("--user", "ID", "user", "Only what concerns this user"), "user.list"),
                    flag("--csv", "csv", "For a spreadsheet")},
                   "log --since 15m --user alice",
                   run_log});
}

void add_host(std::vector<Command>& all) {
    const Argument config =
        option("--config", "FILE", "config", "The configuration (default: the running one, or /etc/iops/iops.toml)");
    const Argument tun = word("TUN", "tun", "The core's SGi interface, like ogstun", "interfaces");
    const Argument tuns{.name = "TUN",
                        .param = "tuns",
                        .kind = Kind::many,
                        .required = true,
                        .help = tun.help + "; one for each APN",
                        .completes = tun.completes};
    const Argument via =
        listed_by(option("--via", "INTERFACE", "via", "The link to a forwarder on the next host"), "interfaces");
    all.push_back({"doctor",
                   "Check the configuration and the host, and say how to mend each finding",
                   {config},
                   "doctor",
                   run_doctor});
    all.push_back(
        {"attach",
         "On the core's host: steer its TUN's calls through the forwarder",
         {tuns, via, option("--forwarder", "IP|MAC", "forwarder", "With --via: the forwarder's SGi address"),
          option("--pool", "PREFIX", "pools", "A UE or application pool (default: those of the configuration)",
                 Kind::many),
          flag("--follow", "follow", "Stay, follow the core through its restarts, and detach when stopped"), config},
         "attach ogstun --via eth1 --forwarder 10.200.0.2 --pool 10.45.0.0/16",
         run_attach});
    all.push_back(
        {"detach",
         "Undo attach",
         {required(tun, false), flag("--orphans", "orphans", "What a data plane or --follow left behind when it died"),
          flag("--all", "all", "Every TUN of this host")},
         "detach ogstun",
         run_detach});
}

std::vector<Command> list_commands() {
    std::vector<Command> all{
        {"status",
         "Say whether both daemons are up and forwarding; exit 0 only if so, or on a standby that follows",
         {flag("--fit", "fit", "For keepalived: exit 0 if this box could carry the calls, whatever its role")},
         "status",
         run_status}};
    add_users(all);
    add_groups(all);
    add_bearers(all);
    add_accounts(all);
    all.push_back({"batch",
                   "Run a file of commands, one a line, stopping at the first that fails",
                   {word("FILE", "file", "The file; - is standard input")},
                   "batch site.txt",
                   run_batch});
    all.push_back({"export",
                   "Write everything as a file that batch restores",
                   {required(word("FILE", "file", "The file to write (default: standard output)"), false)},
                   "export site.txt",
                   run_export});
    add_tuning(all);
    add_watching(all);
    add_host(all);
    return all;
}

}  // namespace

const std::vector<Command>& commands() {
    static const std::vector<Command> all = list_commands();
    return all;
}

std::string topic_summary(std::string_view topic) {
    static const std::map<std::string_view, std::string> summaries{{"user", "Discovered users"},
                                                                   {"group", "Groups and how they are delivered"},
                                                                   {"bearer", "Broadcast bearers"},
                                                                   {"account", "Who may be discovered over SIP"}};
    return summaries.at(topic);
}

std::string Command::method() const {
    std::string method = words;
    std::replace(method.begin(), method.end(), ' ', '.');
    return method;
}

std::string Command::usage() const {
    std::string line = "iopsctl " + words;
    for (const Argument& argument : arguments) {
        std::string part = argument.is_option() ? argument.name : "";
        const std::string value = !argument.choices.empty() ? join(argument.choices, "|")
                                  : argument.is_option()    ? argument.value_name
                                                            : argument.name;
        part += (part.empty() || value.empty() ? "" : " ") + value;
        line += " " + (argument.required ? part : "[" + part + "]") + (argument.kind == Kind::many ? "..." : "");
    }
    return line;
}

}  // namespace iops::ctl

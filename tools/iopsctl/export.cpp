// `iopsctl export`: the registry as commands for `iopsctl batch`.
#include <fcntl.h>

#include <filesystem>
#include <set>

#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

/// The line that runs the command with the record's fields as its arguments.
std::string line_for(std::string_view words, const Json& record) {
    const Command& command =
        *std::find_if(commands().begin(), commands().end(), [&](const Command& each) { return each.words == words; });
    std::string positional;
    std::string options;
    bool needs_separator = false;
    for (const Argument& argument : command.arguments) {
        const Json field = record.value(argument.param, Json());
        if (argument.kind == Argument::Kind::flag) {
            if (field == true) options += " " + argument.name;
            continue;
        }
        for (const Json& value : field) {  // a lone value counts as a list of one, and null as none
            const std::string text = value.is_string() ? value.get<std::string>() : value.dump();
            if (argument.is_option()) {
                options += " " + argument.name + (text.starts_with('-') ? "=" : " ") + shell_word(text);
            } else {
                needs_separator = needs_separator || text.starts_with('-');
                positional += " " + shell_word(text);
            }
        }
    }
    return command.words + (needs_separator ? options + " --" + positional : positional + options) + "\n";
}

void write_all(Shell& shell, FILE* out) {
    const auto write = [&](std::string_view words, const Json& record) {
        fmt::print(out, "{}", line_for(words, record));
    };
    fmt::print(out, "# Restore with: iopsctl batch FILE\n");
    for (const Json& setting : shell.call("get")) {
        if (setting["source"] == "set") write("set", setting);
    }
    shell.for_each("account.export", [&](const Json& account) { write("account add", account); });
    std::set<Json> lasting;  // dynamic bearers come and go with calls
    shell.for_each("bearer.list", [&](Json& bearer) {
        if (bearer["managed"] == true) bearer["to"] = bearer["tmgi"] = nullptr;
        if (!bearer["dynamic_for"].is_null()) return;
        write("bearer add", bearer);
        lasting.insert(bearer["id"]);
    });
    const auto drop_dynamic = [&](Json& bearers) {
        std::erase_if(bearers.get_ref<Json::array_t&>(), [&](const Json& id) { return !lasting.contains(id); });
    };
    std::set<Json> groups;
    shell.for_each("group.list", [&](Json& group) {
        groups.insert(group["id"]);
        drop_dynamic(group["bearers"]);
        write("group add", group);
    });
    shell.for_each("user.list", [&](Json& user) {
        if (user.contains("added")) user = Json(user["added"]), user["priority"] = "normal";  // its order follows
        if (user.contains("discovery")) return;  // it will announce itself again
        const Json priority = std::exchange(user["priority"], user["priority"] == "emergency");
        write("user add", user);
        if (priority == "imminent-peril") write("user priority", {{"id", user["id"]}, {"priority", priority}});
        if (user.contains("listening")) drop_dynamic(user["listening"]);
        for (const Json& bearer : user["listening"])
            write("user listening", {{"id", user["id"]}, {"bearer", bearer}, {"listening", "on"}});
    });
    shell.for_each("user.overrides", [&](const Json& order) {
        const auto write_for = [&](std::string_view words, const char* key, const Json& value) {
            write(words, {{"id", order["id"]}, {key, value}, {"away", true}});
        };
        if (order["priority"] != "normal") write_for("user priority", "priority", order["priority"]);
        for (const auto& [list, words] : {std::pair("joined", "user join"), {"left", "user leave"}}) {
            for (const Json& group : order[list]) {
                if (groups.contains(group)) write_for(words, "group", group);
            }
        }
    });
}

}  // namespace

int run_export(Shell& shell, const Command& /*command*/, Json params) {
    const std::string path = params.value("file", "-");
    if (path == "-") return write_all(shell, stdout), 0;

    // An earlier export stays whole until the new one is. A device or a pipe is written in place.
    const auto kind = std::filesystem::symlink_status(path).type();
    const bool replace = kind == std::filesystem::file_type::regular || kind == std::filesystem::file_type::not_found;
    std::string draft = replace ? path + ".XXXXXX" : path;
    const Handle<FILE, fclose> file(replace ? fdopen(mkostemp(draft.data(), O_CLOEXEC), "w")
                                            : fopen(path.c_str(), "we"));
    if (!file) throw Error("cannot write {}: check that its folder exists and is yours to write", path);
    try {
        write_all(shell, file.get());
        if (fflush(file.get()) != 0 ||
            (replace && (fsync(fileno(file.get())) != 0 || rename(draft.c_str(), path.c_str()) != 0))) {
            throw system_failure("cannot write {}", path);
        }
    } catch (...) {
        if (replace) unlink(draft.c_str());
        throw;
    }
    return 0;
}

}  // namespace iops::ctl

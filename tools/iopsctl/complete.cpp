// Completion, for the prompt and for bash.
#include <net/if.h>

#include <set>

#include "common/config/tuning.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

/// Stands for the names of files, which the shell knows better. No other word has a control character.
constexpr std::string_view any_file = "\t";

void add_values(Shell& shell, const Argument& argument, const std::string& typed, std::set<std::string>& found) {
    found.insert(argument.choices.begin(), argument.choices.end());
    if (argument.completes == "get") {
        for (const Setting& setting : settings()) found.insert(setting.key);
    } else if (argument.completes == "interfaces") {
        const Handle<struct if_nameindex, if_freenameindex> all(if_nameindex());
        for (const auto* each = all.get(); each != nullptr && each->if_name != nullptr; each++)
            found.insert(each->if_name);
    } else if (argument.name == "FILE" || argument.value_name == "FILE") {
        found.insert(typed + std::string(any_file));
    } else if (!argument.completes.empty()) {
        try {
            // Lists are sorted, so start just before what has been typed.
            std::string before = typed;
            while (!before.empty() && static_cast<uint8_t>(before.back()) > 0x7f) before.pop_back();
            if (!before.empty() && before.size() == typed.size())
                before =
                    before.substr(0, before.size() - 1) + static_cast<char>(before.back() - 1) + "\xf4\x8f\xbf\xbf";
            rpc::Client client(shell.socket_path, "iops-control", second);
            for (const std::string& method : split_words(argument.completes)) {
                for (const Json& record : client.call(method, {{"after", before}, {"limit", 200}}))
                    found.insert(record["id"].get<std::string>());
            }
        } catch (const Error&) {
            return;  // with no daemon there are no names to offer
        }
    }
}

void add_arguments(Shell& shell, const Command& command, std::span<const std::string> given, const std::string& typed,
                   std::set<std::string>& found) {
    const Argument* awaiting_value = nullptr;
    size_t positional = 0;
    for (const std::string& word : given) {
        if (std::exchange(awaiting_value, nullptr) != nullptr) continue;
        positional += word.starts_with('-') ? 0 : 1;
        for (const Argument& argument : command.arguments) {
            if (argument.name == word && argument.kind != Argument::Kind::flag) awaiting_value = &argument;
        }
    }
    if (awaiting_value != nullptr) return add_values(shell, *awaiting_value, typed, found);
    for (const Argument& argument : command.arguments) {
        if (!argument.is_option() && positional-- == 0 && !typed.starts_with('-'))
            return add_values(shell, argument, typed, found);
    }
    for (const Argument& argument : command.arguments) {
        if (argument.is_option()) found.insert(argument.name);
    }
}

std::set<std::string> candidates(Shell& shell, std::vector<std::string> words) {
    const std::string typed = words.empty() ? "" : words.back();
    if (!words.empty()) words.pop_back();
    while (!words.empty() && words.front().starts_with('-')) {
        const bool has_path = words.front() == "--socket" || words.front() == "-s";
        if (has_path && words.size() == 1) return {std::string(any_file)};
        if (has_path) shell.socket_path = words[1];
        words.erase(words.begin(), words.begin() + (has_path ? 2 : 1));
    }
    std::set<std::string> found;
    if (words.empty() && typed.starts_with('-')) found = {"--help", "--json", "--socket", "--version"};
    for (const Command& command : commands()) {
        const std::vector<std::string> name = split_words(command.words);
        const size_t common = std::min(name.size(), words.size());
        if (!std::equal(name.begin(), name.begin() + static_cast<ptrdiff_t>(common), words.begin())) continue;
        if (common < name.size()) {
            found.insert(name[common]);
        } else {
            add_arguments(shell, command, std::span(words).subspan(common), typed, found);
        }
    }
    std::erase_if(found, [&](const std::string& word) { return !word.starts_with(typed); });
    return found;
}

bool is_any_file(const std::string& word) {
    return word.ends_with(any_file);
}

}  // namespace

std::vector<std::string> completions(Shell& shell, std::vector<std::string> words) {
    std::set<std::string> found = candidates(shell, std::move(words));
    std::erase_if(found, is_any_file);
    return {found.begin(), found.end()};
}

bool completes_files(Shell& shell, std::vector<std::string> words) {
    return std::ranges::any_of(candidates(shell, std::move(words)), is_any_file);
}

}  // namespace iops::ctl

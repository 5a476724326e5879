// From words to an Invocation.
#include <CLI/CLI.hpp>

#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

void give(Json& params, const Argument& argument, const std::string& value) {
    switch (argument.kind) {
        case Argument::Kind::one: params[argument.param] = value; break;
        case Argument::Kind::many: params[argument.param].push_back(value); break;
        case Argument::Kind::flag: params[argument.param] = true; break;
        case Argument::Kind::on_off: params[argument.param] = value == "on"; break;
    }
}

/// The command that the words start with, and how many of them its name takes.
std::pair<const Command*, size_t> find_command(std::span<const std::string> words) {
    for (const Command& command : commands()) {
        const std::string_view name = command.words;
        if (words.empty() || !name.starts_with(words[0])) continue;
        const std::string_view rest = name.substr(words[0].size());
        if (rest.empty()) return {&command, 1};
        if (words.size() > 1 && rest.front() == ' ' && rest.substr(1) == words[1]) return {&command, 2};
    }
    return {nullptr, 0};
}

/// Reads a command that is written in the plainest way, many times faster than CLI11 would, which matters in a batch
/// of a million lines. It gives up on anything else, and on every mistake.
std::optional<Invocation> parse_plain(const std::vector<std::string>& words) {
    const auto [command, name_length] = find_command(words);
    if (command == nullptr) return std::nullopt;
    Invocation invocation{command};
    const std::vector<Argument>& arguments = command->arguments;
    for (size_t at = name_length; at < words.size(); at++) {
        const bool is_option = words[at].starts_with('-');
        const auto argument = std::find_if(arguments.begin(), arguments.end(), [&](const Argument& each) {
            return (is_option ? each.name == words[at] : !each.is_option()) &&
                   (each.kind == Argument::Kind::many || !invocation.params.contains(each.param));
        });
        if (argument == arguments.end()) return std::nullopt;
        if (is_option && argument->kind != Argument::Kind::flag &&
            (++at == words.size() || words[at].starts_with('-'))) {
            return std::nullopt;
        }
        if (!argument->choices.empty() &&
            std::count(argument->choices.begin(), argument->choices.end(), words[at]) == 0) {
            return std::nullopt;
        }
        give(invocation.params, *argument, words[at]);
    }
    const auto is_missing = [&](const Argument& each) {
        return each.required && !invocation.params.contains(each.param);
    };
    if (std::any_of(arguments.begin(), arguments.end(), is_missing)) return std::nullopt;
    return invocation;
}

void declare(CLI::App& parent, const Command& command, Invocation& invocation) {
    CLI::App& app = *parent.add_subcommand(command.words.substr(command.words.rfind(' ') + 1), command.summary);
    app.footer("Example:\n  iopsctl " + command.example);
    app.preparse_callback([&](size_t) { invocation.command = &command; });
    for (const Argument& argument : command.arguments) {
        if (argument.kind == Argument::Kind::flag) {
            app.add_flag_callback(
                argument.name, [&] { give(invocation.params, argument, ""); }, argument.help);
            continue;
        }
        const auto take = [&](const CLI::results_t& values) {
            for (const std::string& value : values) give(invocation.params, argument, value);
            return true;
        };
        CLI::Option& option = *app.add_option(argument.name, take, argument.help);
        option.required(argument.required)->type_name(argument.value_name);
        if (!argument.choices.empty()) option.check(CLI::IsMember(argument.choices));
        if (argument.kind == Argument::Kind::many) option.expected(1, -1)->allow_extra_args(!argument.is_option());
    }
}

/// The error for words that name no command. `known` is the part that did make sense.
Error no_such_command(const CLI::App& app) {
    const std::vector<CLI::App*> chosen = app.get_subcommands();
    const CLI::App& known = chosen.empty() ? app : *chosen.front();
    std::vector<std::string> choices;
    for (const CLI::App* each : known.get_subcommands({})) choices.push_back(each->get_name());
    const std::string prefix = chosen.empty() ? "iopsctl" : "iopsctl " + known.get_name();
    const std::vector<std::string> rest = app.remaining(true);
    if (rest.empty()) return {Fault::request, "`{}` needs one of: {}", prefix, join(choices, ", ")};
    return {Fault::request, "{} is not a command (see `{} --help`){}", quote(rest.front()), prefix,
            suggestion(rest.front(), choices)};
}

}  // namespace

Invocation parse(const std::vector<std::string>& words, Shell& shell) {
    if (std::optional<Invocation> plain = parse_plain(words)) return std::move(*plain);

    Invocation invocation;
    CLI::App app("Controls and watches an IOPS forwarder. With no command, it opens a prompt.", "iopsctl");
    app.fallthrough()->require_subcommand(0, 1);
    app.add_option("-s,--socket", shell.socket_path, "The control socket (also $IOPS_SOCKET)")
        ->type_name("PATH")
        ->capture_default_str();
    app.add_flag_callback(
        "--json", [&] { shell.json = true; }, "Print JSON, for scripts");
    app.set_version_flag("--version", "iopsctl " IOPS_VERSION);
    std::map<std::string, CLI::App*> topics;
    for (const Command& command : commands()) {
        const std::string first = command.words.substr(0, command.words.find(' '));
        if (first != command.words && !topics.contains(first)) {
            topics[first] = app.add_subcommand(first, topic_summary(first))->require_subcommand(0, 1);
        }
        declare(first == command.words ? app : *topics[first], command, invocation);
    }
    app.footer(
        "Examples:\n  iopsctl group add sip:fire@iops.example --address 239.1.0.1\n"
        "  iopsctl user add sip:alice@iops.example --address 10.45.0.2 --group sip:fire@iops.example\n"
        "  iopsctl user add --help");

    std::vector<std::string> reversed(words.rbegin(), words.rend());
    if (!words.empty() && words.front() == "help") {
        reversed.pop_back();
        reversed.insert(reversed.begin(), "--help");
    }
    try {
        app.parse(std::move(reversed));
    } catch (const CLI::Success& help) {
        app.exit(help);
        return {};
    } catch (const CLI::ParseError& error) {
        if (invocation.command == nullptr && !app.remaining(true).empty()) throw no_such_command(app);
        if (invocation.command == nullptr) throw Error(Fault::request, "{}; see `iopsctl --help`", error.what());
        throw Error(Fault::request, "{}; type: {}", error.what(), invocation.command->usage());
    }
    if (invocation.command != nullptr) return invocation;
    if (!app.get_subcommands().empty() || isatty(STDIN_FILENO) == 0) throw no_such_command(app);
    static const Command prompt{"", "", {}, "", [](Shell& of, const Command&, const Json&) { return run_prompt(of); }};
    return {&prompt};
}

std::vector<std::string> split_words(std::string_view line) {
    std::vector<std::string> words;
    bool in_word = false;
    char quoting = 0;
    for (size_t at = 0; at < line.size(); at++) {
        const char letter = line[at];
        if (quoting == 0 && (letter == ' ' || letter == '\t' || letter == '\r' || letter == '\n')) {
            in_word = false;
            continue;
        }
        if (!in_word && letter == '#') break;
        if (!in_word && (line.substr(at).starts_with("\u201c") || line.substr(at).starts_with("\u2018") ||
                         line.substr(at).starts_with("\u201e")))
            throw Error("a word starts with a curly quote; write \" or ' in its place");
        if (!std::exchange(in_word, true)) words.emplace_back();
        if (quoting != 0 ? letter == quoting : letter == '"' || letter == '\'') {
            quoting = quoting != 0 ? '\0' : letter;
        } else {
            const bool escapes = letter == '\\' && at + 1 < line.size() &&
                                 (quoting == 0 || (quoting == '"' && (line[at + 1] == '"' || line[at + 1] == '\\')));
            words.back() += escapes ? line[++at] : letter;
        }
    }
    if (quoting != 0) throw Error("a {} is not closed; write one that belongs to a name as \\{}", quoting, quoting);
    return words;
}

std::string shell_word(std::string_view word) {
    const auto is_plain = [](char letter) {
        return isalnum(static_cast<unsigned char>(letter)) != 0 ||
               std::string_view("@%+=:,./-_").find(letter) != std::string_view::npos;
    };
    if (!word.empty() && std::ranges::all_of(word, is_plain)) return std::string(word);
    std::string quoted = "'";
    for (const char letter : word) quoted += letter == '\'' ? R"('\'')" : std::string(1, letter);
    return quoted + "'";
}

}  // namespace iops::ctl

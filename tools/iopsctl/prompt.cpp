// The interactive prompt.
#include <editline/readline.h>

#include <clocale>
#include <filesystem>

#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

// The line editor's callbacks take no argument of ours.
Shell* prompt_shell = nullptr;
std::vector<std::string> offered;

char* next_offer(const char* /*typed*/, int number) {
    static size_t next = 0;
    if (number == 0) next = 0;
    return next < offered.size() ? strdup(shell_word(offered[next++]).c_str()) : nullptr;
}

char** complete_line(const char* typed, int start, int /*end*/) {
    try {
        std::vector<std::string> words = split_words({rl_line_buffer, static_cast<size_t>(start)});
        words.emplace_back(typed);
        offered = completions(*prompt_shell, std::move(words));
    } catch (const std::exception&) {
        offered.clear();
    }
    return rl_completion_matches(typed, next_offer);  // with no offers, the editor completes file names
}

std::string history_path() {
    const char* state = getenv("XDG_STATE_HOME");
    const char* home = getenv("HOME");
    if (state == nullptr && home == nullptr) return "/dev/null";
    const std::string folder = state != nullptr ? state : std::string(home) + "/.local/state";
    std::error_code ignored;
    std::filesystem::create_directories(folder, ignored);
    return folder + "/iopsctl_history";
}

}  // namespace

int run_prompt(Shell& shell) {
    if (prompt_shell != nullptr) return 0;
    prompt_shell = &shell;
    static_cast<void>(setlocale(LC_CTYPE, ""));
    rl_basic_word_break_characters = " \t";  // IDs hold ':' and '@'
    rl_attempted_completion_function = complete_line;
    const std::string history = history_path();
    using_history();
    stifle_history(1000);
    read_history(history.c_str());
    fmt::print("Type help for the commands, Tab to complete, and exit to leave.\n");
    while (const Handle<char, free> line{readline("iops> ")}) {
        const std::string text(trim(line.get()));
        if (text == "exit" || text == "quit") break;
        if (text.empty()) continue;
        add_history(text.c_str());
        write_history(history.c_str());
        try {
            Shell own;  // a connection for each command, so that a restart of the daemon goes unnoticed
            own.socket_path = shell.socket_path;
            own.json = shell.json;
            if (const auto words = split_words(text); !words.empty()) execute(own, parse(words, own));
        } catch (const std::exception& error) {
            fmt::print(stderr, "{}\n", printable(error.what()));
        }
    }
    return 0;
}

}  // namespace iops::ctl

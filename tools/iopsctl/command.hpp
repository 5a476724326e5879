// iopsctl's commands, as data. The parser, the help, batch files, completion and the man page all read this list.
#pragma once

#include <functional>

#include "common/rpc/client.hpp"

namespace iops::ctl {

inline constexpr const char* default_socket = "/run/iops/control.sock";

/// What every command gets.
class Shell {
public:
    std::string socket_path = default_socket;
    bool json = false;

    /// Connects on first use.
    rpc::Client& client();
    Json call(const std::string& method, const Json& params = Json::object()) { return client().call(method, params); }
    /// Visits all of a list, fetching it a page at a time.
    void for_each(const std::string& method, const std::function<void(Json&)>& visit);
    void disconnect() { client_.reset(); }

private:
    std::optional<rpc::Client> client_;
};

struct Argument {
    enum class Kind {
        one,
        many,  ///< an option that may be repeated, or all the remaining words
        flag,
        on_off,  ///< a word that becomes true or false
    };

    std::string name;  ///< "ID" for a word, "--address" for an option
    std::string param;
    Kind kind = Kind::one;
    bool required = false;
    std::string value_name{};
    std::string help{};
    std::vector<std::string> choices{};
    std::string completes{};  ///< the methods that list what can go here, or "interfaces"

    [[nodiscard]] bool is_option() const { return name.starts_with("-"); }
};

struct Command;
/// Returns the exit status.
using Run = std::function<int(Shell&, const Command&, Json params)>;

struct Command {
    std::string words;  ///< "user add"; its method is "user.add"
    std::string summary;
    std::vector<Argument> arguments;
    std::string example;
    /// None: it is one call of its method that changes something, and so can travel in a batch.
    Run run{};

    [[nodiscard]] std::string method() const;
    /// Whether its method can say what it has replaced.
    [[nodiscard]] bool gives_notice() const { return words == "user add" || words == "account add"; }
    [[nodiscard]] std::string usage() const;
};

const std::vector<Command>& commands();
/// What the commands that start with this word are about.
std::string topic_summary(std::string_view topic);

struct Invocation {
    const Command* command = nullptr;  ///< null: the words asked for help, which has been printed
    Json params = Json::object();
};

/// Throws Error for words that are no command. Global options go into `shell`.
Invocation parse(const std::vector<std::string>& words, Shell& shell);
int execute(Shell& shell, Invocation invocation);
/// Says so if the result is that of a change which is in force but not stored, and returns it.
Json warn_if_unstored(Json result);

/// Splits a line as a shell would: spaces, quotes, backslashes and a comment. No library reads released batch files the
/// same way: wordexp expands variables and patterns, libedit's tokenizer knows no comments, and GLib's drops the
/// backslash before a $ in double quotes.
std::vector<std::string> split_words(std::string_view line);
/// The reverse, for one word.
std::string shell_word(std::string_view word);

/// Ctrl-C ends a command that watches something, and nothing more. Create one for as long as the command runs.
class Interruption {
public:
    Interruption();
    Interruption(const Interruption&) = delete;
    Interruption& operator=(const Interruption&) = delete;
    ~Interruption();

    [[nodiscard]] static bool happened();
    /// Waits until the descriptor is readable (true), or for the time or Ctrl-C (false). -1 is never readable.
    static bool wait(int fd, Nanos time);
};

// The commands that are more than one call. Each is in the file of its name.
int run_batch(Shell& shell, const Command& command, Json params);
int run_export(Shell& shell, const Command& command, Json params);
int run_import(Shell& shell, const Command& command, Json params);
int run_top(Shell& shell, const Command& command, Json params);
int run_log(Shell& shell, const Command& command, Json params);
int run_events(Shell& shell, const Command& command, Json params);
int run_trace(Shell& shell, const Command& command, Json params);
int run_capture(Shell& shell, const Command& command, Json params);
int run_doctor(Shell& shell, const Command& command, Json params);
int run_attach(Shell& shell, const Command& command, Json params);
int run_detach(Shell& shell, const Command& command, Json params);
int run_prompt(Shell& shell);
/// What can follow `words`, whose last is the one being typed.
std::vector<std::string> completions(Shell& shell, std::vector<std::string> words);
/// Whether that word is the name of a file.
bool completes_files(Shell& shell, std::vector<std::string> words);
std::string manual_page();

}  // namespace iops::ctl

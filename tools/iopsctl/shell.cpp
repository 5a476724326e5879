#include <poll.h>

#include <csignal>

#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

/// Long enough to wait behind the import of a million users.
constexpr Nanos answer_patience = 120 * second;

volatile std::sig_atomic_t interrupted = 0;

void handle_interrupts(void (*handler)(int)) {
    struct sigaction action {};
    action.sa_handler = handler;
    for (const int number : {SIGINT, SIGTERM}) sigaction(number, &action, nullptr);
}

}  // namespace

rpc::Client& Shell::client() {
    if (!client_) client_.emplace(socket_path, "iops-control", answer_patience);
    return *client_;
}

void Shell::for_each(const std::string& method, const std::function<void(Json&)>& visit) {
    for (Json page = call(method); !page.empty(); page = client().receive()) {
        client().send(method, {{"after", page.back()["id"]}});
        for (Json& record : page) visit(record);
    }
}

Json warn_if_unstored(Json result) {
    if (result.is_object() && !result.value("stored", true))
        fmt::print(stderr, "iopsctl: {}\n", printable(result.value("warning", "")));
    return result;
}

int execute(Shell& shell, Invocation invocation) {
    if (invocation.command == nullptr) return 0;
    const Command& command = *invocation.command;
    if (command.run) return command.run(shell, command, std::move(invocation.params));
    if (invocation.params.erase("password_stdin") != 0) invocation.params["password"] = read_password();
    if (command.gives_notice()) invocation.params["notice"] = true;
    Json result = warn_if_unstored(shell.call(command.method(), invocation.params));
    if (result.contains("notice")) {
        fmt::print(stderr, "iopsctl: {}\n", printable(result.value("notice", "")));
        result.erase("notice");
        if (result.empty()) result = true;
    }
    if (shell.json) fmt::print("{}\n", to_line(result));
    return 0;
}

Interruption::Interruption() {
    interrupted = 0;
    handle_interrupts([](int) { interrupted = 1; });
}

Interruption::~Interruption() {
    handle_interrupts(SIG_DFL);
}

bool Interruption::happened() {
    return interrupted != 0;
}

bool Interruption::wait(int fd, Nanos time) {
    pollfd watched{fd, POLLIN, 0};
    return !happened() && poll(&watched, 1, static_cast<int>(time / millisecond)) > 0;
}

}  // namespace iops::ctl

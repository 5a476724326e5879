// iopsctl: the command line of the forwarder. It never starts DPDK, so it cannot disturb traffic.
#include "common/log.hpp"
#include "tools/iopsctl/command.hpp"

int main(int argc, char** argv) {
    using namespace iops;
    try {
        const std::vector<std::string> words(argv + 1, argv + argc);
        ctl::Shell shell;
        if (const char* path = getenv("IOPS_SOCKET")) shell.socket_path = path;

        int status = 0;
        if (!words.empty() && words[0] == "__complete") {  // for bash
            for (const std::string& word : ctl::completions(shell, {words.begin() + 1, words.end()}))
                fmt::print("{}\n", word);
        } else if (!words.empty() && words[0] == "__completes_files") {
            status = ctl::completes_files(shell, {words.begin() + 1, words.end()}) ? 0 : 1;
        } else if (!words.empty() && words[0] == "__manual") {  // for the build
            fmt::print("{}", ctl::manual_page());
        } else {
            status = ctl::execute(shell, ctl::parse(words, shell));
        }
        if (fflush(stdout) != 0) throw system_failure("cannot write the output");
        return status;
    } catch (const std::exception& error) {
        log::fatal("iopsctl", error.what());
        const auto* ours = dynamic_cast<const Error*>(&error);
        return ours != nullptr && ours->fault() == Fault::request ? 2 : 1;
    }
}

// Fuzzes the control socket: the bytes go through a real connection to the real registry's thread, store and table.
// Every answer must be a line of JSON, and none an internal error.
#include <sys/socket.h>

#include <sstream>

#include "control/controller.hpp"
#include "tests/support/scratch.hpp"

namespace iops::test {
namespace {

struct Daemon {
    Scratch scratch;
    Launch launch{.config = parse_config(
                      fmt::format("run_dir = '{0}'\nstate_dir = '{0}'\ndataplane.max_users = 8\nmetrics.listen = 'off'",
                                  scratch.path()),
                      scratch.path() + "/fuzz.toml")};
    EventLoop loop;
    Controller controller{launch, loop};
    rpc::Dispatch dispatch = [this](rpc::Call call) { return controller.dispatch(std::move(call)); };
};

std::string converse(Daemon& daemon, std::string_view request) {
    std::array<int, 2> ends{};
    socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data());
    const Fd client(ends[0]);
    send(client.get(), request.data(), request.size(), 0);
    shutdown(client.get(), SHUT_WR);
    std::make_shared<rpc::Connection>(daemon.loop, Fd(ends[1]), daemon.dispatch, [] {})->start();

    std::string answers;
    daemon.loop.watch(client.get(), [&] {
        std::array<char, 65536> block;
        const ssize_t got = recv(client.get(), block.data(), block.size(), 0);
        if (got <= 0) return daemon.loop.stop();
        answers.append(block.data(), static_cast<size_t>(got));
    });
    daemon.loop.run();
    daemon.loop.forget(client.get());
    return answers;
}

}  // namespace
}  // namespace iops::test

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    static iops::test::Daemon daemon;
    std::istringstream answers(iops::test::converse(daemon, {reinterpret_cast<const char*>(data), size}));
    for (std::string line; std::getline(answers, line);) {
        if (!iops::Json::accept(line) || line.find(R"("code":-32603)") != std::string::npos)
            throw iops::Error("bad answer: {}", line);
    }
    return 0;
}

#include "common/rpc/client.hpp"

#include "common/linux/unix_socket.hpp"
#include "common/text.hpp"

namespace iops::rpc {

Client::Client(std::string path, std::string daemon, Nanos timeout)
    : path_(std::move(path)), daemon_(std::move(daemon)), socket_(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
    set_timeout(timeout);
    if (connect_unix(socket_, path_)) return;
    if (errno == EACCES) {
        throw Error(Fault::unavailable, "{} is open only to its owner and group; use sudo, or join that group", path_);
    }
    throw system_failure("{} is not running, or does not listen at {}", daemon_, printable(path_));
}

void Client::set_timeout(Nanos timeout) {
    const timeval limit{timeout / second, timeout % second / microsecond};
    for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO})
        setsockopt(socket_.get(), SOL_SOCKET, option, &limit, sizeof limit);
}

Json Client::call(const std::string& method, const Json& params) {
    send(method, params);
    return receive();
}

void Client::send_text(const std::string& method, const std::string& params) {
    const std::string line = fmt::format(R"({{"jsonrpc":"2.0","id":{},"method":{},"params":{}}})"
                                         "\n",
                                         next_id_++, to_line(method), params);
    for (size_t at = 0; at < line.size();) {
        const ssize_t sent = ::send(socket_.get(), line.data() + at, line.size() - at, MSG_NOSIGNAL);
        if (sent < 0 && errno == EINTR) continue;
        if (sent < 0) throw lost(sent);
        at += static_cast<size_t>(sent);
    }
}

Json Client::receive() {
    Json message = next_message();
    while (message.contains("method")) message = next_message();
    if (const auto error = message.find("error"); error != message.end()) {
        throw Error(static_cast<Fault>(error->value("code", 0)), "{}", error->value("message", ""));
    }
    return std::move(message["result"]);
}

Json Client::next_message() {
    size_t end = input_.find('\n');
    while (end == std::string::npos) {
        std::array<char, 65536> block;
        const ssize_t got = recv(socket_.get(), block.data(), block.size(), 0);
        if (got < 0 && errno == EINTR) continue;
        if (got <= 0) throw lost(got);
        input_.append(block.data(), static_cast<size_t>(got));
        end = input_.find('\n', input_.size() - static_cast<size_t>(got));
    }
    Json message = Json::parse(std::string_view(input_).substr(0, end), nullptr, false);
    input_.erase(0, end + 1);
    if (!message.is_object()) throw Error(Fault::unavailable, "what listens at {} is not {}", path_, daemon_);
    return message;
}

Error Client::lost(ssize_t result) const {
    if (result < 0 && errno == EAGAIN) return {Fault::unavailable, "{} does not answer at {}", daemon_, path_};
    return {Fault::unavailable, "{} went away before it answered", daemon_};
}

}  // namespace iops::rpc

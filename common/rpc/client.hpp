// A blocking JSON-RPC client for the two daemons' sockets.
#pragma once

#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/handle.hpp"
#include "common/json.hpp"

namespace iops::rpc {

/// Every method throws Error: the server's own, or Fault::unavailable when the server is gone or silent.
class Client {
public:
    /// `daemon` names the server in errors.
    Client(std::string path, std::string daemon, Nanos timeout);

    Json call(const std::string& method, const Json& params = Json::object());
    /// The two halves of `call`, for a caller with work to do in between.
    void send(const std::string& method, const Json& params) { send_text(method, to_line(params)); }
    void send_text(const std::string& method, const std::string& params);
    Json receive();
    /// The next message of any kind.
    Json next_message();

    [[nodiscard]] int fd() const { return socket_.get(); }
    [[nodiscard]] bool has_message() const { return input_.find('\n') != std::string::npos; }
    void set_timeout(Nanos timeout);

private:
    [[nodiscard]] Error lost(ssize_t result) const;

    std::string path_;
    std::string daemon_;
    Fd socket_;
    std::string input_;
    uint64_t next_id_ = 1;
};

}  // namespace iops::rpc

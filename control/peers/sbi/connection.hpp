// The server's side of one HTTP/2 connection, through nghttp2. It knows nothing of sockets.
#pragma once

#include <nghttp2/nghttp2.h>

#include <functional>
#include <map>
#include <string>

#include "common/handle.hpp"

namespace iops::sbi {

class Connection {
public:
    static constexpr size_t longest_body = 65536;
    static constexpr uint32_t most_streams = 32;

    struct Request {
        std::string method, path, type, body;
    };
    /// A problem makes the body a ProblemDetails (TS 29.571).
    struct Response {
        int status;
        std::string problem{};
    };
    /// It must not throw.
    using Handler = std::function<Response(const Request&)>;

    explicit Connection(Handler handler);
    Connection(const Connection&) = delete;
    Connection& operator=(const Connection&) = delete;
    ~Connection() = default;

    /// Takes what the client sent, and gives what to send back.
    std::string receive(std::string_view bytes);
    [[nodiscard]] bool is_over() const;

private:
    struct Stream {
        Request request;
        bool is_answered = false;
        std::string unsent;
    };
    friend struct Hooks;

    void answer(int32_t id, Stream& stream, const Response& response);

    Handler handler_;
    std::map<int32_t, Stream> streams_;
    Handle<nghttp2_session, nghttp2_session_del> session_;
    bool is_broken_ = false;
};

}  // namespace iops::sbi

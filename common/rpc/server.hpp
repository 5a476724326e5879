// A JSON-RPC server on a Unix socket, one message a line.
//
// Nothing here blocks, and each client has a bounded share of memory and of unanswered calls. One that stops
// reading is no longer read from, so it holds up only itself.
#pragma once

#include <any>
#include <deque>
#include <map>

#include "common/linux/event_loop.hpp"
#include "common/rpc/message.hpp"

namespace iops::rpc {

class Connection;

struct Call {
    std::string method;
    Json params;
    std::shared_ptr<Connection> connection;
    /// Call it once, from any thread. A client gets its answers in the order of its requests.
    std::function<void(const Outcome&)> answer;
};

/// How much a call weighs against a client's limit of unanswered ones.
enum class Weight { light, heavy };
using Dispatch = std::function<Weight(Call)>;

/// Its methods are for the loop's thread.
class Connection : public std::enable_shared_from_this<Connection> {
public:
    Connection(EventLoop& loop, Fd socket, const Dispatch& dispatch, std::function<void()> closed);

    void start();
    void close();
    [[nodiscard]] bool is_open() const { return static_cast<bool>(socket_); }
    [[nodiscard]] Nanos last_active() const { return last_active_; }
    /// The name of the user whose process connected, or its number.
    const std::string& user();
    /// While a call is dispatched: whether an earlier one is still being carried out.
    [[nodiscard]] bool has_earlier_calls() const { return load_ != 0; }
    /// Sends a notification. False, and nothing sent, when the client is too far behind.
    bool notify(const std::string& method, const Json& params);

    /// Whatever the methods keep for this client.
    std::any state;

private:
    /// A line that has not been answered yet.
    struct Pending {
        bool is_batch = false;
        std::deque<Request> unstarted;
        size_t unanswered = 0;
        size_t line_weight = 0;  ///< a long line counts as many calls
        std::vector<std::string> responses;
    };

    void on_ready(uint32_t events);
    void read_some();
    [[nodiscard]] bool has_room() const;
    void start_calls();
    bool take_line();
    void start_call(Pending& pending);
    void on_answer(Pending& pending, std::string response);
    void advance();
    void write_some();

    EventLoop& loop_;
    Fd socket_;
    const Dispatch& dispatch_;
    std::function<void()> closed_;
    std::string user_;
    std::string input_;
    size_t consumed_ = 0;
    size_t scanned_ = 0;
    std::string output_;
    size_t written_ = 0;
    std::deque<Pending> pending_;
    Nanos last_active_ = monotonic_now();
    size_t load_ = 0;
    uint32_t watched_ = 0;
    bool input_ended_ = false;
    bool skipping_ = false;  ///< the rest of a line that was too long
    bool hung_up_ = false;
    bool advance_posted_ = false;
};

class Server {
public:
    static constexpr size_t max_clients = 256;

    /// Replaces any file at `path`: the caller holds the instance lock, so it can only be stale.
    Server(EventLoop& loop, std::string path, Dispatch dispatch);
    Server(const Server&) = delete;
    Server& operator=(const Server&) = delete;
    ~Server();

private:
    void accept_client();

    EventLoop& loop_;
    std::string path_;
    Dispatch dispatch_;
    Fd listener_;
    uint64_t next_client_ = 0;
    std::map<uint64_t, std::shared_ptr<Connection>> clients_;
};

}  // namespace iops::rpc

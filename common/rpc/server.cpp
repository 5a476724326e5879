#include "common/rpc/server.hpp"

#include <pwd.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "common/linux/daemon.hpp"
#include "common/linux/unix_socket.hpp"
#include "common/text.hpp"

namespace iops::rpc {
namespace {

constexpr size_t max_load = 2048;  ///< light calls that one client may have unanswered
constexpr size_t max_unsent_bytes = 1 << 20;
constexpr size_t bytes_per_load = 1024;

}  // namespace

Connection::Connection(EventLoop& loop, Fd socket, const Dispatch& dispatch, std::function<void()> closed)
    : loop_(loop), socket_(std::move(socket)), dispatch_(dispatch), closed_(std::move(closed)) {}

void Connection::start() {
    watched_ = EPOLLIN;
    loop_.watch(socket_.get(), watched_, [self = shared_from_this()](uint32_t events) { self->on_ready(events); });
}

void Connection::close() {
    if (!socket_) return;
    loop_.forget(socket_.get());
    socket_ = Fd();
    state.reset();
    closed_();
}

bool Connection::notify(const std::string& method, const Json& params) {
    if (!socket_ || output_.size() - written_ > max_unsent_bytes) return false;
    output_ += to_line({{"jsonrpc", "2.0"}, {"method", method}, {"params", params}}) + "\n";
    advance();
    return true;
}

void Connection::on_ready(uint32_t events) {
    // A client may write its requests and leave. They are still carried out, so read on until the end.
    if ((events & (EPOLLHUP | EPOLLERR)) != 0) {
        hung_up_ = true;
        loop_.forget(socket_.get());
    }
    if ((events & EPOLLIN) != 0 && has_room()) read_some();
    advance();
}

void Connection::read_some() {
    input_.erase(0, consumed_);
    scanned_ -= std::exchange(consumed_, 0);
    std::array<char, 65536> block;
    const ssize_t got = recv(socket_.get(), block.data(), block.size(), MSG_DONTWAIT);
    if (got > 0) {
        input_.append(block.data(), static_cast<size_t>(got));
    } else if (got == 0 || errno != EAGAIN || hung_up_) {
        input_ended_ = true;
        input_ += '\n';
    }
}

bool Connection::has_room() const {
    return load_ < max_load && pending_.size() <= max_load && output_.size() - written_ < max_unsent_bytes;
}

void Connection::start_calls() {
    while (has_room()) {
        if (!pending_.empty() && !pending_.back().unstarted.empty()) {
            start_call(pending_.back());
        } else if (!take_line()) {
            if (!hung_up_ || input_ended_) return;
            read_some();
        }
    }
}

/// False when no whole line is there.
bool Connection::take_line() {
    const size_t end = input_.find('\n', scanned_);
    const bool whole = end != std::string::npos;
    scanned_ = whole ? end + 1 : input_.size();
    const std::string_view line = std::string_view(input_).substr(consumed_, scanned_ - consumed_);
    const bool too_long = line.size() > max_line_bytes;
    if (!whole && !too_long && !skipping_) return false;
    consumed_ = scanned_;

    Message message;
    if (too_long && !skipping_) {
        message.requests.emplace_back().flaw =
            Error(Fault::limit, "the line is over the limit of {} bytes", max_line_bytes);
    } else if (!skipping_ && !trim(line).empty()) {
        message = parse_line(line);
    }
    skipping_ = !whole;
    if (message.requests.empty()) return whole;
    Pending& pending = pending_.emplace_back();
    pending.is_batch = message.is_batch;
    pending.unanswered = message.requests.size();
    std::move(message.requests.begin(), message.requests.end(), std::back_inserter(pending.unstarted));
    pending.line_weight = line.size() / bytes_per_load;
    return true;
}

void Connection::start_call(Pending& pending) {
    Request request = std::move(pending.unstarted.front());
    pending.unstarted.pop_front();
    const auto weight = std::make_shared<size_t>(1 + std::exchange(pending.line_weight, 0));
    auto answer = [self = shared_from_this(), &pending, weight, id = std::move(request.id)](const Outcome& outcome) {
        self->loop_.post([self, &pending, weight, response = id ? format_response(*id, outcome) : ""]() mutable {
            self->load_ -= *weight;
            self->on_answer(pending, std::move(response));
        });
    };
    if (request.flaw) {
        answer(*request.flaw);
    } else if (dispatch_({std::move(request.method), std::move(request.params), shared_from_this(), answer}) ==
               Weight::heavy) {
        *weight += max_load;
    }
    load_ += *weight;
}

void Connection::on_answer(Pending& pending, std::string response) {
    pending.unanswered--;
    if (!response.empty()) pending.responses.push_back(std::move(response));
    for (; !pending_.empty() && pending_.front().unanswered == 0; pending_.pop_front()) {
        const Pending& done = pending_.front();
        if (done.responses.empty()) continue;
        output_ += done.is_batch ? "[" + join(done.responses, ",") + "]\n" : done.responses[0] + "\n";
    }
    // Answers come in crowds, so write them together.
    if (std::exchange(advance_posted_, true)) return;
    loop_.post([self = shared_from_this()] {
        self->advance_posted_ = false;
        self->advance();
    });
}

void Connection::advance() {
    if (!socket_) return;
    last_active_ = monotonic_now();
    write_some();
    start_calls();
    if (input_ended_ && pending_.empty() && output_.empty()) return close();
    const uint32_t wanted =
        (has_room() && !input_ended_ ? uint32_t{EPOLLIN} : 0) | (output_.empty() ? 0 : uint32_t{EPOLLOUT});
    if (std::exchange(watched_, wanted) != wanted && !hung_up_) loop_.change(socket_.get(), wanted);
}

void Connection::write_some() {
    if (output_.empty()) return;
    const ssize_t sent =
        send(socket_.get(), output_.data() + written_, output_.size() - written_, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0 && errno == EAGAIN && !hung_up_) return;
    written_ = sent < 0 ? output_.size() : written_ + static_cast<size_t>(sent);
    if (written_ >= output_.size() / 2) output_.erase(0, std::exchange(written_, 0));
}

const std::string& Connection::user() {
    if (!user_.empty()) return user_;
    ucred peer{};
    socklen_t size = sizeof peer;
    if (getsockopt(socket_.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return user_ = "unknown";
    passwd entry{};
    passwd* found = nullptr;
    std::array<char, 4096> room{};
    getpwuid_r(peer.uid, &entry, room.data(), room.size(), &found);
    return user_ = found != nullptr ? found->pw_name : fmt::format("uid {}", peer.uid);
}

Server::Server(EventLoop& loop, std::string path, Dispatch dispatch)
    : loop_(loop),
      path_(std::move(path)),
      dispatch_(std::move(dispatch)),
      listener_(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)) {
    unlink(path_.c_str());
    const sockaddr_un address = unix_address(path_);
    // Nobody can connect before `listen`, so the mode is in force for every client.
    if (bind(listener_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
        chmod(path_.c_str(), 0660) != 0) {
        throw system_failure("cannot make the socket {}", path_);
    }
    give_to_directory_owner(path_);
    if (listen(listener_.get(), SOMAXCONN) != 0) throw system_failure("cannot listen on {}", path_);
    loop_.watch(listener_.get(), [this] { accept_client(); });
}

Server::~Server() {
    unlink(path_.c_str());
    loop_.forget(listener_.get());
    while (!clients_.empty()) std::shared_ptr(clients_.begin()->second)->close();
}

void Server::accept_client() {
    Fd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket) return;
    if (clients_.size() >= max_clients) {
        // Make room, so that clients which connect and hang cannot lock the operator out.
        const auto laziest = std::min_element(clients_.begin(), clients_.end(), [](const auto& a, const auto& b) {
            return a.second->last_active() < b.second->last_active();
        });
        std::shared_ptr(laziest->second)->close();
    }
    const uint64_t number = next_client_++;
    clients_[number] =
        std::make_shared<Connection>(loop_, std::move(socket), dispatch_, [this, number] { clients_.erase(number); });
    clients_[number]->start();
}

}  // namespace iops::rpc

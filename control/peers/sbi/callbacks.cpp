#include "control/peers/sbi/callbacks.hpp"

#include <netinet/tcp.h>

#include "common/error.hpp"
#include "common/linux/socket_address.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops::sbi {
namespace {

constexpr size_t most_clients = 64;
constexpr unsigned most_requests_per_second = 2000;
constexpr Nanos longest_silence = 120 * second;

void turn_on(const Fd& socket, int level, int option) {
    const int on = 1;
    setsockopt(socket.get(), level, option, &on, sizeof on);
}

}  // namespace

Callbacks::Callbacks(const SbiConfig& config, EventLoop& loop) : config_(config), loop_(loop) {
    tick();
}

void Callbacks::tick() {
    const std::string before = std::exchange(problem_, "");
    for (const Ip& caller : config_.callers)
        listen(config_.address.value_or(Ip::parse(caller.is_v4() ? "0.0.0.0" : "::")));
    if (!problem_.empty() && problem_ != before) log::warning("{}", problem_);
    for (auto each = clients_.begin(); each != clients_.end();) {
        const auto& [fd, client] = *each++;
        if (monotonic_now() - client.heard > longest_silence) close(fd);
    }
}

void Callbacks::listen(const Ip& address) {
    if (listeners_.contains(address)) return;
    const Endpoint endpoint{address, config_.port};
    const SocketAddress own(endpoint);
    Fd listener(socket(own.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    turn_on(listener, SOL_SOCKET, SO_REUSEADDR);
    if (!address.is_v4()) turn_on(listener, IPPROTO_IPV6, IPV6_V6ONLY);
    if (bind(listener.get(), own.get(), own.size()) != 0 || ::listen(listener.get(), SOMAXCONN) != 0) {
        const std::string why = errno_text(errno);
        problem_ =
            fmt::format("it cannot call us back, as we cannot listen at {}: {}; set sbi.listen", endpoint.text(), why);
        return;
    }
    loop_.watch(listener.get(), [this, fd = listener.get()] { accept(fd); });
    listeners_[address] = std::move(listener);
}

std::string Callbacks::root_for(const SbiPeer& peer) const {
    std::optional<Ip> own = config_.address;
    if (!own && peer.address) own = address_towards({*peer.address, config_.port});
    return own && !config_.callers.empty() ? "http://" + Endpoint{*own, config_.port}.text() : "";
}

void Callbacks::accept(int listener) {
    sockaddr_storage storage{};
    socklen_t size = sizeof storage;
    auto* from = reinterpret_cast<sockaddr*>(&storage);
    Fd socket(accept4(listener, from, &size, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket) return;
    const Nanos now = monotonic_now();
    if (const Ip caller = endpoint_of(from).address; !has(config_.callers, caller)) {
        if (now < quiet_until_) return;
        quiet_until_ = now + 10 * second;
        return log::warning("refused a callback from {}; if that is a peer, add it to sbi.peers", caller.text());
    }
    if (clients_.size() >= most_clients)
        close(std::min_element(clients_.begin(), clients_.end(), [](const auto& a, const auto& b) {
                  return a.second.heard < b.second.heard;
              })->first);
    turn_on(socket, IPPROTO_TCP, TCP_NODELAY);
    const int fd = socket.get();
    clients_[fd] = {std::move(socket), std::make_unique<Connection>(std::bind_front(&Callbacks::handle, this)), now};
    loop_.watch(fd, [this, fd] { read(fd); });
}

/// Our answers are small, so a peer that has no room for one has stopped reading.
void Callbacks::read(int fd) {
    Client& client = clients_.at(fd);
    std::array<char, 16384> bytes{};
    const ssize_t size = recv(fd, bytes.data(), bytes.size(), 0);
    if (size < 0 && errno == EAGAIN) return;
    if (size <= 0) return close(fd);
    client.heard = monotonic_now();
    const std::string output = client.connection->receive({bytes.data(), static_cast<size_t>(size)});
    if (send(fd, output.data(), output.size(), MSG_NOSIGNAL) != std::ssize(output) || client.connection->is_over())
        close(fd);
}

void Callbacks::close(int fd) {
    loop_.forget(fd);
    clients_.erase(fd);
}

Connection::Response Callbacks::handle(const Connection::Request& request) {
    if (const Nanos now = monotonic_now(); now - second_began_ >= second) {
        second_began_ = now;
        requests_ = 0;
    }
    if (++requests_ > most_requests_per_second)
        return {429, fmt::format("we take {} requests a second", most_requests_per_second)};
    const auto served =
        std::ranges::find_if(handlers_, [&](const auto& each) { return request.path.starts_with(each.first); });
    if (served == handlers_.end()) return {404, "there is no such resource"};
    if (request.method != "POST") return {405, "a callback is a POST"};
    if (!request.body.empty() && request.type != "application/json") return {415, "the body must be application/json"};
    try {
        if (served->second(std::string_view(request.path).substr(served->first.size()), request.body)) return {204};
        return {404, "there is no such session"};
    } catch (const Error& error) {
        return {400, error.what()};
    } catch (const std::exception&) {
        return {400, "the body is not the JSON that the standard gives for this callback"};
    }
}

}  // namespace iops::sbi

#include "control/standby/channel.hpp"

#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/sha.h>
#include <poll.h>
#include <sys/eventfd.h>

#include "common/config/tuning.hpp"
#include "common/linux/socket_address.hpp"

namespace iops::standby {
namespace {

constexpr size_t longest_line = 4 << 20;
constexpr size_t block_bytes = 64 << 10;
constexpr std::string_view identity = "iops-standby";

void switch_on(const Fd& socket, int level, int option) {
    const int on = 1;
    setsockopt(socket.get(), level, option, &on, sizeof on);
}

Error tls_failure() {
    const unsigned long code = ERR_peek_error();
    const int reason = ERR_GET_REASON(code);
    // Which of these a failed proof of the key draws differs between versions of OpenSSL.
    if (reason == SSL_R_BINDER_DOES_NOT_VERIFY || reason == SSL_R_SSLV3_ALERT_ILLEGAL_PARAMETER ||
        reason == SSL_R_TLSV1_ALERT_DECRYPT_ERROR)
        return {Fault::forbidden, "its key is not ours; both boxes need the same standby.key_file"};
    const char* text = ERR_reason_error_string(code);
    return {Fault::unavailable, "TLS failed: {}", text != nullptr ? text : "for no stated reason"};
}

}  // namespace

Tls::Tls(const std::string& secret) : context_(SSL_CTX_new(TLS_method())), cancelled_(eventfd(0, EFD_CLOEXEC)) {
    SHA256(reinterpret_cast<const unsigned char*>(secret.data()), secret.size(), key_.data());
    SSL_CTX* context = context_.get();
    // These callbacks make a key for SHA-256. With no certificate on either side, only that key can end a handshake.
    if (context == nullptr || !cancelled_ || SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) != 1 ||
        SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256") != 1)
        throw Error(Fault::unavailable, "cannot set up TLS 1.3 for [standby]");
    SSL_CTX_set_app_data(context, this);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_psk_server_callback(
        context, [](SSL* ssl, const char*, unsigned char* key, unsigned room) { return give_key(ssl, key, room); });
    SSL_CTX_set_psk_client_callback(context,
                                    [](SSL* ssl, const char*, char* name, unsigned, unsigned char* key, unsigned room) {
                                        name[identity.copy(name, identity.size())] = '\0';
                                        return give_key(ssl, key, room);
                                    });
}

unsigned Tls::give_key(SSL* ssl, unsigned char* key, unsigned room) {
    const auto& own = static_cast<const Tls*>(SSL_CTX_get_app_data(SSL_get_SSL_CTX(ssl)))->key_;
    return room < own.size() ? 0 : static_cast<unsigned>(std::ranges::copy(own, key).out - key);
}

void Tls::cancel() const {
    eventfd_write(cancelled_.get(), 1);
}

bool Tls::wait(int fd, short events, Nanos deadline) const {
    std::array<pollfd, 2> watched{{{fd, events, 0}, {cancelled_.get(), POLLIN, 0}}};
    const Nanos left = std::max<Nanos>(deadline - monotonic_now(), 0);
    const int ready = poll(watched.data(), watched.size(), static_cast<int>((left + millisecond - 1) / millisecond));
    if (watched[1].revents != 0) throw Absent(Fault::unavailable, "this box has closed the link");
    return ready != 0;
}

Channel Channel::connect(const Tls& tls, const Endpoint& peer) {
    const SocketAddress address(peer);
    Fd socket(::socket(address.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    int failure = ::connect(socket.get(), address.get(), address.size()) == 0 ? 0 : errno;
    if (socklen_t size = sizeof failure; failure == EINPROGRESS) {
        failure = ETIMEDOUT;
        if (tls.wait(socket.get(), POLLOUT, monotonic_now() + second))
            getsockopt(socket.get(), SOL_SOCKET, SO_ERROR, &failure, &size);
    }
    if (failure != 0) throw Absent(Fault::unavailable, "it cannot be reached: {}", errno_text(failure));
    return {tls, std::move(socket), SSL_connect};
}

Channel::Channel(const Tls& tls, Fd socket, int (*shake_hands)(SSL*))
    : tls_(tls), socket_(std::move(socket)), ssl_(SSL_new(tls.context_.get())) {
    switch_on(socket_, IPPROTO_TCP, TCP_NODELAY);
    if (!ssl_ || SSL_set_fd(ssl_.get(), socket_.get()) != 1) throw tls_failure();
    finish([&] { return shake_hands(ssl_.get()); });
    // A server may ignore the key and show any certificate in its place.
    if (SSL_session_reused(ssl_.get()) != 1) throw Error(Fault::forbidden, "it does not use the shared key");
}

template <class Step>
int Channel::finish(Step step) {
    for (const Nanos deadline = monotonic_now() + patience; true;) {
        ERR_clear_error();
        const int result = step();
        if (result > 0) return result;
        const int why = SSL_get_error(ssl_.get(), result);
        if (why == SSL_ERROR_SSL && ERR_GET_REASON(ERR_peek_error()) != SSL_R_UNEXPECTED_EOF_WHILE_READING)
            throw tls_failure();
        if (why != SSL_ERROR_WANT_READ && why != SSL_ERROR_WANT_WRITE)
            throw Absent(Fault::unavailable, "it closed the connection");
        if (!tls_.wait(socket_.get(), why == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT, deadline))
            throw Error(Fault::unavailable, "it has been silent for {}", format_period(patience));
    }
}

void Channel::write(const Json& message) {
    output_ += to_line(message);
    output_ += '\n';
    if (output_.size() >= block_bytes) flush();
}

void Channel::flush() {
    tls_.wait(-1, 0, 0);  // a long stream need never wait, and must still end when it is cancelled
    if (!output_.empty())
        finish([&] { return SSL_write(ssl_.get(), output_.data(), static_cast<int>(output_.size())); });
    output_.clear();
}

Json Channel::read() {
    size_t end = input_.find('\n', taken_);
    while (end == std::string::npos) {
        tls_.wait(-1, 0, 0);
        input_.erase(0, std::exchange(taken_, 0));
        if (input_.size() > longest_line) throw Error(Fault::limit, "it sent a line of over {} bytes", longest_line);
        std::array<char, 16384> block;
        const int got = finish([&] { return SSL_read(ssl_.get(), block.data(), block.size()); });
        const size_t searched = input_.size();
        end = input_.append(block.data(), static_cast<size_t>(got)).find('\n', searched);
    }
    const size_t start = std::exchange(taken_, end + 1);
    Json message = Json::parse(std::string_view(input_).substr(start, end - start), nullptr, false);
    if (!message.is_object()) throw Error("it sent a line that is no JSON object");
    return message;
}

Fd listen_at(const Endpoint& endpoint) {
    const SocketAddress address(endpoint);
    Fd listener(socket(address.family(), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    switch_on(listener, SOL_SOCKET, SO_REUSEADDR);
    switch_on(listener, IPPROTO_IP, IP_FREEBIND);
    if (bind(listener.get(), address.get(), address.size()) != 0 || listen(listener.get(), 16) != 0)
        throw system_failure("cannot listen at {} (standby.listen)", endpoint.text());
    return listener;
}

}  // namespace iops::standby

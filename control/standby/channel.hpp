// Lines of JSON between the two boxes of a pair, in TLS 1.3 with a pre-shared key (RFC 8446 2.2).
#pragma once

#include <openssl/ssl.h>

#include "common/address.hpp"
#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/handle.hpp"
#include "common/json.hpp"

namespace iops::standby {

/// The other end is not there, which for a moment is no fault.
struct Absent : Error {
    using Error::Error;
};

/// What all of a box's channels share.
class Tls {
public:
    /// Throws Error.
    explicit Tls(const std::string& secret);
    Tls(const Tls&) = delete;
    Tls& operator=(const Tls&) = delete;

    /// Ends every wait, now and later.
    void cancel() const;
    /// Until the descriptor has one of the poll `events` (true), or the deadline. Throws Absent once cancelled.
    bool wait(int fd, short events, Nanos deadline) const;  // NOLINT(modernize-use-nodiscard)

private:
    friend class Channel;
    static unsigned give_key(SSL* ssl, unsigned char* key, unsigned room);

    std::array<unsigned char, 32> key_{};
    Handle<SSL_CTX, SSL_CTX_free> context_;
    Fd cancelled_;
};

/// For one thread. Every method throws Error, and none waits longer than `patience` for the other end.
class Channel {
public:
    static Channel connect(const Tls& tls, const Endpoint& peer);
    static Channel accept(const Tls& tls, Fd socket) { return {tls, std::move(socket), SSL_accept}; }

    /// It may wait in a buffer until `flush`.
    void write(const Json& message);
    void flush();
    Json read();

    Nanos patience = 2 * second;

private:
    Channel(const Tls& tls, Fd socket, int (*shake_hands)(SSL*));
    template <class Step>
    int finish(Step step);

    const Tls& tls_;
    Fd socket_;
    Handle<SSL, SSL_free> ssl_;
    std::string input_, output_;
    size_t taken_ = 0;
};

/// A listening socket that does not block. The host need not have the address yet. Throws Error.
Fd listen_at(const Endpoint& endpoint);

}  // namespace iops::standby

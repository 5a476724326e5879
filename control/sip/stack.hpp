// Sofia-SIP's transports and transactions, in C++ terms. Everything here is for one thread.
#pragma once

#include <sofia-sip/msg.h>
#include <sofia-sip/nta.h>
#include <sofia-sip/su_wait.h>
#include <sofia-sip/tport.h>

#include <functional>
#include <list>
#include <unordered_map>
#include <vector>

#include "common/address.hpp"
#include "common/clock.hpp"
#include "common/error.hpp"
#include "common/handle.hpp"
#include "control/sip/answers.hpp"

namespace iops::sip {

inline constexpr size_t max_message_bytes = 65000;

/// An Error that has an answer of its own in SIP.
struct Refusal : Error {
    Refusal(int answer, const std::string& why, std::vector<std::string> lines = {})
        : Error("{}", why), status(answer), headers(std::move(lines)) {}

    int status;
    std::vector<std::string> headers;
};

/// The value of one of a message's headers, as it would be sent. Empty for null.
std::string header_text(const void* header);
std::string url_text(const url_t* url);
std::string_view body_of(const sip_t* message);
/// Text as a quoted-string (RFC 3261 25.1), made printable.
std::string quoted_string(std::string_view text);
/// The value of a parameter of an authentication header, without its quotes.
std::string auth_parameter(const msg_auth_t* header, const char* name);

/// A request that has come in. Answer it once.
class Incoming {
public:
    Incoming(nta_agent_t* agent, msg_t* message, Answers& answers);
    Incoming(const Incoming&) = delete;
    Incoming& operator=(const Incoming&) = delete;
    ~Incoming();

    /// Makes it a transaction, so that its retransmissions get the same answer. Without this it leaves no state behind.
    void keep();
    /// If it is a retransmission of one that was kept, this deals with it and returns true.
    bool absorb();
    void answer(int status, Content content = {});
    /// For a Warning header in the answer.
    void warn(std::string_view text);
    /// An answer that says why, in a Warning header.
    void refuse(int status, std::string_view reason, Content content = {});

    [[nodiscard]] const sip_t* operator->() const { return sip_; }
    [[nodiscard]] const sip_t* get() const { return sip_; }
    [[nodiscard]] const Endpoint& source() const { return source_; }
    /// The name of the listener that it came to.
    [[nodiscard]] const std::string& listener() const { return listener_; }
    /// A URI for the sender: its Contact's port if that is on the same host and there is no connection, or else the
    /// source. So nobody can have us send requests to a third party.
    [[nodiscard]] std::string return_route() const;
    /// Our own Contact header, as the sender reached us.
    [[nodiscard]] std::string own_contact() const;
    /// Whether its To header came with a tag. After `keep` it has one in any case.
    [[nodiscard]] bool is_in_dialog() const { return is_in_dialog_; }
    [[nodiscard]] bool is_proxied() const { return sip_->sip_via->v_next != nullptr; }
    /// Whether its Accept header, if it has one, admits the type.
    [[nodiscard]] bool accepts(std::string_view type) const;

private:
    [[nodiscard]] uint64_t key() const;
    void tag(const std::string& value);

    nta_agent_t* agent_;
    Answers& answers_;
    Handle<msg_t, msg_destroy> message_;
    const sip_t* sip_;
    Endpoint source_;
    std::string transport_;
    std::string local_;
    std::string listener_;
    std::string warning_;
    Handle<tport_t, tport_unref> arrival_;
    bool is_in_dialog_;
    bool is_kept_ = false;  ///< and not yet answered
};

struct Outgoing {
    std::string method;
    std::string uri;
    std::string route;  ///< where to send it
    std::string from, to, call_id;
    uint32_t sequence = 1;
    Content content{};
};

class Stack {
public:
    using OnRequest = std::function<void(std::unique_ptr<Incoming>)>;
    /// The final answer. It is null, with a status of ours, when none came.
    using OnResponse = std::function<void(int status, const sip_t* response)>;

    explicit Stack(OnRequest on_request);
    Stack(const Stack&) = delete;
    Stack& operator=(const Stack&) = delete;
    ~Stack();

    /// `transport` is one of "udp", "tcp" and "tls": Sofia would read a list of them from a dead stack frame.
    /// Port 0 is any. False when this host does not have the address. Throws Error for any other failure.
    /// A socket outlasts its address and works again when that returns, so a second call only checks for the address.
    bool listen(const Endpoint& endpoint, std::string_view transport, const std::string& tls_dir = {});
    [[nodiscard]] bool is_listening(const Endpoint& endpoint, std::string_view transport) const;
    [[nodiscard]] bool has_listeners() const { return !listeners_.empty(); }
    [[nodiscard]] std::optional<Ip> called_address(const Incoming& request) const;
    /// Our requests to the sender will leave from the address that this one came to. Others leave from the address
    /// that the kernel would choose.
    void answer_from_same_address(const Incoming& request);
    void send(const Outgoing& request, OnResponse on_response);
    void watch(int fd, std::function<void()> readable);
    /// Handles what is ready, waiting that long at most for something to be.
    void step(Nanos wait);
    /// Requests and responses, so far.
    [[nodiscard]] uint64_t messages_read() const { return messages_read_; }
    /// The Contact header for a request to that URI.
    [[nodiscard]] std::string contact(const std::string& route) const;

private:
    struct Sent {
        Stack* stack;
        OnResponse on_response;
        std::list<Sent>::iterator place{};
    };

    struct Listener {
        Endpoint endpoint;
        std::string transport;
        std::string
            name;  ///< by which Sofia knows it. UDP and TCP share it, so that the one can stand in for the other.
    };

    [[nodiscard]] const Listener* listener_for(const std::string& route) const;

    OnRequest on_request_;
    std::list<Listener> listeners_;
    std::unordered_map<Ip, Ip, IpHash> called_addresses_;  ///< by the caller's
    uint64_t messages_read_ = 0;
    Answers answers_;
    std::list<Sent> sent_;
    std::list<std::function<void()>> watchers_;
    su_root_t* root_ = nullptr;
    nta_agent_t* agent_ = nullptr;
};

}  // namespace iops::sip

#include "control/sip/stack.hpp"

#include <sofia-sip/msg_addr.h>
#include <sofia-sip/nta_stateless.h>
#include <sofia-sip/nta_tport.h>
#include <sofia-sip/sip_header.h>
#include <sofia-sip/sip_status.h>
#include <sofia-sip/sip_util.h>
#include <sofia-sip/su_log.h>

#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/linux/socket_address.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/sip/sofia_mends.hpp"

namespace iops::sip {
namespace {

using Home = Handle<su_home_t, su_home_unref>;

/// A longer request goes by TCP, and by UDP only if that is refused or takes this long to connect (RFC 3261 18.1.1).
constexpr unsigned largest_datagram = 1300, tcp_patience_ms = 500;
constexpr size_t most_listeners = 1024;
constexpr size_t most_callers = 2'000'000;

Home make_home() {
    return Home(static_cast<su_home_t*>(su_home_new(sizeof(su_home_t))));
}

/// Holds the text that a tag list points to.
class ContentTags {
public:
    explicit ContentTags(const Content& content)
        : headers_(join(content.headers, "\r\n")),
          tags_{{{TAG_IF(!headers_.empty(), SIPTAG_HEADER_STR(headers_.c_str()))},
                 {TAG_IF(!content.type.empty(), SIPTAG_CONTENT_TYPE_STR(content.type.c_str()))},
                 {TAG_IF(!content.body.empty(), SIPTAG_PAYLOAD_STR(content.body.c_str()))},
                 {TAG_END()}}} {}
    [[nodiscard]] const tagi_t* get() const { return tags_.data(); }

private:
    std::string headers_;
    std::array<tagi_t, 4> tags_;
};

const url_string_t* as_url(const std::string& text) {
    return reinterpret_cast<const url_string_t*>(text.c_str());
}

std::string uri_for(std::string_view host_and_port, std::string_view transport) {
    return fmt::format("sip:{};transport={}", host_and_port, transport);
}

}  // namespace

std::string header_text(const void* header) {
    if (header == nullptr) return {};
    // Debian's sip_header_as_string cuts a header of 127 bytes or more short.
    const auto encode = [&](std::string& into) {
        const issize_t size = sip_header_field_e(into.data(), static_cast<isize_t>(into.size()),
                                                 static_cast<const sip_header_t*>(header), 0);
        return static_cast<size_t>(std::max<issize_t>(size, 0));
    };
    std::string text(128, '\0');
    size_t size = encode(text);
    while (size + 1 >= text.size()) {
        text.resize(2 * (size + 1));
        size = encode(text);
    }
    return text.substr(0, size);
}

std::string url_text(const url_t* url) {
    const Home home = make_home();
    const char* text = url_as_string(home.get(), url);
    return text != nullptr ? text : "";
}

std::string_view body_of(const sip_t* message) {
    if (message == nullptr || message->sip_payload == nullptr) return {};
    return {message->sip_payload->pl_data, message->sip_payload->pl_len};
}

std::string quoted_string(std::string_view text) {
    return double_quoted(printable(text));
}

std::string auth_parameter(const msg_auth_t* header, const char* name) {
    const char* value = msg_params_find(header->au_params, name);
    if (value == nullptr || value[0] != '"') return value != nullptr ? value : "";
    const Home home = make_home();
    const char* bare = msg_unquote_dup(home.get(), value);
    return bare != nullptr ? bare : "";
}

Incoming::Incoming(nta_agent_t* agent, msg_t* message, Answers& answers)
    : agent_(agent),
      answers_(answers),
      message_(message),
      sip_(sip_object(message)),
      source_(endpoint_of(msg_addrinfo(message)->ai_addr)),
      arrival_(nta_incoming_transport(agent, nullptr, message)),
      is_in_dialog_(sip_->sip_to->a_tag != nullptr) {
    const tp_name_t* name =
        tport_name(tport_is_secondary(arrival_.get()) != 0 ? tport_parent(arrival_.get()) : arrival_.get());
    transport_ = lower(name->tpn_proto);
    local_ = fmt::format("{}:{}", name->tpn_host, name->tpn_port);
    listener_ = name->tpn_ident != nullptr ? name->tpn_ident : "";
}

Incoming::~Incoming() {
    if (is_kept_) answers_.end(key(), std::nullopt, 0);
}

/// RFC 3261 17.2.3, with enough more to tell apart the requests of a client that has no proper branch.
uint64_t Incoming::key() const {
    const sip_via_t* via = sip_->sip_via;
    return std::hash<std::string>()(fmt::format("{} {} {} {} {} {}", source_.address.text(), via->v_host,
                                                via->v_branch != nullptr ? via->v_branch : "", sip_->sip_call_id->i_id,
                                                sip_->sip_cseq->cs_seq, sip_->sip_request->rq_method_name));
}

void Incoming::tag(const std::string& value) {
    if (!is_in_dialog_) sip_to_tag(msg_home(message_.get()), sip_->sip_to, value.c_str());
}

void Incoming::keep() {
    is_kept_ = true;
    answers_.begin(key());
    tag(random_hex(6));
}

bool Incoming::absorb() {
    const std::optional<Answers::Answer> earlier = answers_.find(key());
    if (!earlier || earlier->status == 0) return earlier.has_value();
    tag(earlier->to_tag);
    answer(earlier->status, earlier->content);
    return true;
}

bool Incoming::accepts(std::string_view type) const {
    for (const sip_accept_t* each = sip_->sip_accept; each != nullptr; each = each->ac_next) {
        const std::string range = lower(each->ac_type != nullptr ? each->ac_type : "");
        if ((range == type || range == "*/*" || range == "application/*") &&
            (each->ac_q == nullptr || sip_q_value(each->ac_q) != 0))
            return true;
    }
    return sip_->sip_accept == nullptr;
}

void Incoming::warn(std::string_view text) {
    warning_ = "Warning: 399 iops " + quoted_string(text);
}

void Incoming::answer(int status, Content content) {
    if (!warning_.empty()) content.headers.push_back(warning_);
    const ContentTags tags(content);
    nta_msg_treply(agent_, msg_ref_create(message_.get()), status, sip_status_phrase(status),
                   NTATAG_TPORT(arrival_.get()), TAG_NEXT(tags.get()));
    if (!std::exchange(is_kept_, false)) return;
    const char* to_tag = sip_->sip_to->a_tag != nullptr ? sip_->sip_to->a_tag : "";
    const bool may_come_again = transport_ == "udp";
    answers_.end(key(), may_come_again ? std::optional(Answers::Answer{status, to_tag, content}) : std::nullopt,
                 monotonic_now());
}

void Incoming::refuse(int status, std::string_view reason, Content content) {
    warn(reason);
    answer(status, std::move(content));
}

std::string Incoming::return_route() const {
    Endpoint target = source_;
    const url_t* contact = sip_->sip_contact != nullptr ? sip_->sip_contact->m_url : nullptr;
    if (transport_ == "udp" && !is_proxied() && contact != nullptr && contact->url_host != nullptr &&
        sip_->sip_record_route == nullptr) {
        try {
            const Endpoint named = Endpoint::parse(
                fmt::format("{}:{}", contact->url_host, contact->url_port != nullptr ? contact->url_port : "5060"));
            if (named.address == source_.address) target = named;
        } catch (const Error&) {
            target = source_;  // a name, which we do not resolve
        }
    }
    return uri_for(target.text(), transport_);
}

std::string Incoming::own_contact() const {
    return "Contact: <" + uri_for(local_, transport_) + ">";
}

Stack::Stack(OnRequest on_request) : on_request_(std::move(on_request)) {
    mend_sofia();
    su_init();
    su_log_redirect(
        nullptr, [](void*, const char*, va_list) {}, nullptr);  // it would print what strangers send
    root_ = su_root_create(nullptr);
    const auto deliver = [](nta_agent_magic_t* self, nta_agent_t* agent, msg_t* message, sip_t* sip) {
        auto* stack = reinterpret_cast<Stack*>(self);
        stack->messages_read_++;
        if (sip->sip_request == nullptr || sip->sip_request->rq_method == sip_method_ack)
            return msg_destroy(message), 0;
        try {
            stack->on_request_(std::make_unique<Incoming>(agent, message, stack->answers_));
        } catch (const std::exception& error) {  // no exception may pass through C
            log::error("a SIP request failed: {}", error.what());
        }
        return 0;
    };
    // The URL of all ones means "no transport yet".
    agent_ = nta_agent_create(root_, reinterpret_cast<const url_string_t*>(intptr_t{-1}), deliver,
                              reinterpret_cast<nta_agent_magic_t*>(this), NTATAG_MAXSIZE(max_message_bytes),
                              NTATAG_UDP_MTU(largest_datagram), NTATAG_SIP_T4(tcp_patience_ms), TPTAG_STUN_SERVER(0),
                              NTATAG_SERVER_RPORT(1), NTATAG_USE_NAPTR(0), NTATAG_USE_SRV(0), NTATAG_EXTRA_100(0),
                              NTATAG_CLIENT_RPORT(1), TAG_END());
    if (agent_ == nullptr) throw system_failure("cannot start the SIP stack");
}

Stack::~Stack() {
    nta_agent_destroy(agent_);
    su_root_destroy(root_);
    su_deinit();
}

bool Stack::listen(const Endpoint& endpoint, std::string_view transport, const std::string& tls_dir) {
    constexpr unsigned socket_bytes = 8 << 20;
    constexpr unsigned half_a_message_ms = 30'000;
    constexpr unsigned idle_ms = 3'600'000;
    const SocketAddress any_port({endpoint.address, 0});
    if (bind(Fd(socket(any_port.family(), SOCK_DGRAM | SOCK_CLOEXEC, 0)).get(), any_port.get(), any_port.size()) != 0)
        return false;
    if (is_listening(endpoint, transport)) return true;
    if (listeners_.size() == most_listeners)
        throw Error(Fault::limit, "cannot listen for SIP at {}: the limit is {} sockets", endpoint.text(),
                    most_listeners);
    const std::string name = endpoint.text() + (transport == "tls" ? "s" : "");
    std::string address = endpoint.text();
    if (endpoint.port == 0) address.back() = '*';
    const std::string uri = transport == "tls" ? "sips:" + address : uri_for(address, transport);
    // Version 1, the default, means TLS 1.0 and no other. 0 leaves the choice to OpenSSL.
    if (nta_agent_add_tport(agent_, as_url(uri), TPTAG_IDENT(name.c_str()), TPTAG_TLS_VERSION(0),
                            TPTAG_CERTIFICATE(tls_dir.c_str()), TPTAG_UDP_RMEM(socket_bytes),
                            TPTAG_UDP_WMEM(socket_bytes), TPTAG_QUEUESIZE(1000), TPTAG_TIMEOUT(half_a_message_ms),
                            TPTAG_IDLE(idle_ms), TPTAG_PONG2PING(1), TPTAG_STUN_SERVER(0), TAG_END()) != 0) {
        throw system_failure("cannot listen for SIP over {} at {}{}", transport, endpoint.text(),
                             transport == "tls" ? " with the key and certificate in " + tls_dir + "/agent.pem" : "");
    }
    listeners_.push_back({endpoint, std::string(transport), name});
    return true;
}

bool Stack::is_listening(const Endpoint& endpoint, std::string_view transport) const {
    return std::ranges::any_of(
        listeners_, [&](const Listener& each) { return each.endpoint == endpoint && each.transport == transport; });
}

std::optional<Ip> Stack::called_address(const Incoming& request) const {
    const auto listener = std::ranges::find(listeners_, request.listener(), &Listener::name);
    return listener != listeners_.end() ? std::optional(listener->endpoint.address) : std::nullopt;
}

void Stack::answer_from_same_address(const Incoming& request) {
    if (called_addresses_.size() >= most_callers) called_addresses_.clear();
    if (const std::optional<Ip> called = called_address(request)) called_addresses_[request.source().address] = *called;
}

/// Null leaves the choice to Sofia, which takes the first listener of the transport, whatever its address.
const Stack::Listener* Stack::listener_for(const std::string& route) const {
    constexpr std::string_view start = "sip:", middle = ";transport=";
    const size_t end = route.find(middle);
    if (!route.starts_with(start) || end == std::string::npos) return nullptr;
    Endpoint target;
    try {
        target = Endpoint::parse(std::string_view(route).substr(start.size(), end - start.size()));
    } catch (const Error&) {
        return nullptr;  // a contact that was given through the control socket
    }
    const auto called = called_addresses_.find(target.address);
    const std::optional<Ip> from = called != called_addresses_.end() ? called->second : address_towards(target);
    const Listener* best = nullptr;
    for (const Listener& each : listeners_) {
        const Ip& own = each.endpoint.address;
        if (each.transport != std::string_view(route).substr(end + middle.size()) ||
            own.family() != target.address.family())
            continue;
        if (own == from) return &each;
        if (best == nullptr || best->endpoint.address.is_loopback()) best = &each;
    }
    return best;
}

void Stack::send(const Outgoing& request, OnResponse on_response) {
    msg_t* message = nta_msg_create(agent_, 0);
    const std::string line = fmt::format("{} {} SIP/2.0", request.method, request.uri);
    const std::string sequence = fmt::format("{} {}", request.sequence, request.method);
    const ContentTags tags(request.content);
    if (sip_add_tl(message, sip_object(message), SIPTAG_REQUEST_STR(line.c_str()), SIPTAG_MAX_FORWARDS_STR("70"),
                   SIPTAG_FROM_STR(request.from.c_str()), SIPTAG_TO_STR(request.to.c_str()),
                   SIPTAG_CALL_ID_STR(request.call_id.c_str()), SIPTAG_CSEQ_STR(sequence.c_str()),
                   TAG_NEXT(tags.get())) < 0) {
        msg_destroy(message);
        return on_response(400, nullptr);
    }
    const auto answered = [](nta_outgoing_magic_t* magic, nta_outgoing_t* transaction, const sip_t* response) {
        const int status = nta_outgoing_status(transaction);
        if (status < 200) return 0;
        auto* sent = reinterpret_cast<Sent*>(magic);
        try {
            sent->on_response(status, response != nullptr && nta_sip_is_internal(response) == 0 ? response : nullptr);
        } catch (const std::exception& error) {
            log::error("a SIP response failed: {}", error.what());
        }
        sent->stack->messages_read_++;
        sent->stack->sent_.erase(sent->place);
        nta_outgoing_destroy(transaction);
        return 0;
    };
    const Listener* from = listener_for(request.route);
    const char* listener = from != nullptr ? from->name.c_str() : nullptr;  // not TAG_IF, which always reads its value
    const auto place = sent_.insert(sent_.end(), {this, std::move(on_response)});
    place->place = place;
    if (nta_outgoing_mcreate(agent_, answered, reinterpret_cast<nta_outgoing_magic_t*>(&*place), as_url(request.route),
                             message, TPTAG_IDENT(listener), TAG_END()) == nullptr) {
        msg_destroy(message);
        const OnResponse failed = std::move(place->on_response);
        sent_.erase(place);
        failed(503, nullptr);
    }
}

void Stack::watch(int fd, std::function<void()> readable) {
    su_wait_t wait{};
    su_wait_create(&wait, fd, SU_WAIT_IN);
    const auto ready = [](su_root_magic_t*, su_wait_t*, su_wakeup_arg_t* task) {
        return (*static_cast<std::function<void()>*>(task))(), 0;
    };
    su_root_register(root_, &wait, ready, &watchers_.emplace_back(std::move(readable)), 0);
}

void Stack::step(Nanos wait) {
    answers_.forget_old(monotonic_now());
    su_root_step(root_, static_cast<su_duration_t>(wait / millisecond));
}

std::string Stack::contact(const std::string& route) const {
    const Listener* from = listener_for(route);
    for (tport_t* each = tport_primaries(nta_agent_tports(agent_)); each != nullptr && from != nullptr;
         each = tport_next(each)) {
        const tp_name_t* name = tport_name(each);
        if (name->tpn_ident != nullptr && name->tpn_ident == from->name && lower(name->tpn_proto) == from->transport)
            return "Contact: <" + uri_for(fmt::format("{}:{}", name->tpn_host, name->tpn_port), from->transport) + ">";
    }
    return "Contact: " + header_text(nta_agent_contact(agent_));
}

}  // namespace iops::sip

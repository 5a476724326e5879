#include "control/peers/diameter/node.hpp"

#include <sys/mman.h>

#include <future>
#include <set>

#include "common/config/tuning.hpp"
#include "common/digest.hpp"
#include "common/linux/socket_address.hpp"
#include "common/log.hpp"
#include "common/text.hpp"
#include "control/peers/diameter/freediameter.hpp"
#include "control/peers/diameter/library.hpp"
#include "control/registry/entities.hpp"

namespace iops::diameter {
namespace {

/// No server, no relay and no TLS. A lost connection is tried again within 4 s, and an idle one is probed every 6.
void configure(const DiameterName& own) {
    const std::string text = fmt::format(
        R"(Identity = "{}"; Realm = "{}"; Port = 0; SecPort = 0; No_SCTP; NoRelay; AppServThreads = 1; TcTimer = 2; TwTimer = 6;)",
        own.identity, own.realm);
    const Fd file(memfd_create("diameter", MFD_CLOEXEC));
    if (write(file.get(), text.data(), text.size()) < 0) throw system_failure("cannot configure freeDiameter");
    static const std::string path = fmt::format("/proc/self/fd/{}", file.get());  // it keeps the pointer
    require(fd_core_parseconf(path.c_str()), "take diameter.identity and diameter.realm");
}

void add_endpoint(fd_list& list, const Endpoint& endpoint) {
    const SocketAddress address(endpoint);
    require(fd_ep_add_merge(&list, const_cast<sockaddr*>(address.get()), address.size(), EP_FL_CONF | EP_ACCEPTALL),
            "use an address");
}

void connect_to(DiameterPeer peer) {
    peer_info info{};
    info.pi_diamid = peer.identity.data();
    info.pi_diamidlen = peer.identity.size();
    info.config.pic_port = peer.address.port;
    info.config.pic_flags.pro4 = PI_P4_TCP;
    info.config.pic_flags.sec = PI_SEC_NONE;
    info.config.pic_flags.persist = PI_PRST_ALWAYS;
    fd_list_init(&info.pi_endpoints, nullptr);
    add_endpoint(info.pi_endpoints, peer.address);
    require(fd_peer_add(&info, "iops", nullptr, nullptr), "add the peer " + peer.identity);
}

peer_hdr* find_peer(DiameterPeer peer) {
    peer_hdr* found = nullptr;
    fd_peer_getbyid(peer.identity.data(), peer.identity.size(), 1, &found);
    return found;
}

/// What lasts from one Node to the next.
struct Library {
    std::atomic<bool> is_initialised = false;
    bool is_started = false;
    std::set<uint32_t> applications;
    std::vector<peer_hdr*> set_aside;
};
Library& library() {
    static auto* const state = new Library();  // its threads may outlive every destructor
    return *state;
}

/// The library has no call that removes a peer.
void set_aside(peer_hdr* peer) {
    pthread_rwlock_wrlock(&fd_g_peers_rw);
    fd_list_unlink(&peer->chain);
    pthread_rwlock_unlock(&fd_g_peers_rw);
    library().set_aside.push_back(peer);
}

/// Gives the peers that were set aside a moment to answer our farewell.
void await_farewells() {
    const Nanos deadline = monotonic_now() + 1500 * millisecond;
    for (peer_hdr* peer : library().set_aside) {
        while (fd_peer_get_state(peer) == STATE_OPEN || fd_peer_get_state(peer) == STATE_CLOSING) {
            if (monotonic_now() > deadline) return;
            std::this_thread::sleep_for(std::chrono::milliseconds(1));
        }
    }
}

/// STATE_ZOMBIE once the library has shut itself down, as it does on a fault of its own.
int state_of(const DiameterPeer& peer) {
    peer_hdr* found = find_peer(peer);
    const int state = found != nullptr ? fd_peer_get_state(found) : STATE_ZOMBIE;
    if (found == nullptr || state != STATE_ZOMBIE) return state;
    set_aside(found);  // the library gives a peer up for good after some faults
    connect_to(peer);
    return STATE_CLOSED;
}

std::string short_text(std::string_view text) {
    constexpr size_t longest = 160;
    return printable(trim(text.substr(0, std::min(text.find('\n'), longest))));
}

}  // namespace

/// What the library calls, on its own threads. They may outlive the Node.
struct Callbacks {
    static inline std::mutex mutex;
    static inline Node* node = nullptr;

    static void post(std::function<void(Node&)> task) {
        const std::lock_guard lock(mutex);
        if (node != nullptr) node->loop_.post([to = node, task = std::move(task)] { task(*to); });
    }

    static void on_event(fd_hook_type type, msg* message, peer_hdr* peer, void* other, fd_hook_permsgdata*, void*) {
        if (type == HOOK_MESSAGE_RECEIVED) return make_parsable(message);
        // One that was set aside, and whose farewell got no answer, would connect again.
        if (peer != nullptr && FD_IS_LIST_EMPTY(&peer->chain)) {
            if (type == HOOK_PEER_CONNECT_SUCCESS || type == HOOK_PEER_CONNECT_FAILED)
                fd_psm_terminate(peer, "REBOOTING");
            return;
        }
        if (type == HOOK_PEER_CONNECT_SUCCESS) return post([](Node& to) { to.tick(); });
        if (type != HOOK_PEER_CONNECT_FAILED || peer == nullptr) return;
        const std::string why = other != nullptr ? short_text(static_cast<const char*>(other)) : "it failed";
        post([identity = std::string(peer->info.pi_diamid), why](Node& to) {
            if (Node::Link* link = to.link_to(identity)) to.set_state(*link, false, why);
        });
    }

    static void on_answer(void* number, msg** answer) {
        post([number, message = read_avps(*answer)](Node& to) {
            to.on_answer(reinterpret_cast<uintptr_t>(number), message);
        });
        fd_msg_free(std::exchange(*answer, nullptr));
    }

    /// The library times out by the wall clock, so this only frees the request. `tick` keeps the time.
    static void on_expiry(void*, DiamId_t, size_t, msg** request) { fd_msg_free(std::exchange(*request, nullptr)); }

    static int on_request(msg** message, ::avp*, session*, void*, disp_action*) {
        const std::lock_guard lock(mutex);
        msg_hdr* header = nullptr;
        DiamId_t source = nullptr;
        fd_msg_hdr(*message, &header);
        fd_msg_source_get(*message, &source, nullptr);
        const Node::Link* link = node != nullptr && source != nullptr ? node->link_to(source) : nullptr;
        if (link == nullptr || header->msg_appl != link->application || !has(link->commands, header->msg_code) ||
            (header->msg_flags & CMD_FLAG_REQUEST) == 0) {
            return 0;
        }
        node->loop_.post([link, command = header->msg_code, request = std::exchange(*message, nullptr)] {
            answer(*link, command, request);
        });
        return 0;
    }

    /// On the loop's thread.
    static void answer(const Node::Link& link, uint32_t command, msg* message) {
        std::vector<Avp> avps = link.in_answers;
        try {
            avps.emplace_back(avp::result_code, link.on_request(command, read_avps(message)));
        } catch (const Error& error) {
            log::warning("a request from {} is nonsense: {}", link.title, error.what());
            avps.emplace_back(avp::result_code, error.fault() == Fault::not_found ? missing_avp : invalid_value);
            avps.emplace_back(avp::error_message, error.what());
        }
        if (fd_msg_new_answer_from_req(fd_g_config->cnf_dict, &message, 0) == 0 && fd_msg_add_origin(message, 0) == 0) {
            add_avps(message, avps);
            fd_msg_send(&message, nullptr, nullptr);
        }
        if (message != nullptr) fd_msg_free(message);
    }
};

Node::Node(const BearerConfig& config, EventLoop& loop, uint32_t origin_state) : config_(config), loop_(loop) {
    if (!library().is_initialised.exchange(true)) {
        fd_g_debug_lvl = FD_LOG_FATAL;
        fd_log_handler_register([](int, const char*, va_list) {});  // it would print whatever a peer sends
        require(fd_core_initialize(), "start");
        configure(config.diameter);
        extend_dictionary();
        static fd_hook_hdl* hook = nullptr;
        // It builds a dump of the message for every event that has no hook, so take the errors too.
        require(
            fd_hook_register(HOOK_MASK(HOOK_MESSAGE_RECEIVED, HOOK_PEER_CONNECT_FAILED, HOOK_PEER_CONNECT_SUCCESS,
                                       HOOK_MESSAGE_PARSING_ERROR, HOOK_MESSAGE_ROUTING_ERROR, HOOK_MESSAGE_DROPPED),
                             Callbacks::on_event, nullptr, nullptr, &hook),
            "add a hook");
    }
    fd_g_config->cnf_orstateid = origin_state;
}

Node::~Node() {
    {
        const std::lock_guard lock(Callbacks::mutex);
        Callbacks::node = nullptr;
    }
    for (const Link& link : links_) {
        peer_hdr* peer = find_peer(link.peer);
        if (peer == nullptr) continue;
        fd_psm_terminate(peer, "REBOOTING");
        set_aside(peer);
    }
}

bool Node::has_been_used() {
    return library().is_initialised;
}

void Node::shut_down_library() {
    if (!library().is_started) return;
    await_farewells();
    std::packaged_task<void()> shut_down([] { fd_core_shutdown(), fd_core_wait_shutdown_complete(); });
    const std::future<void> finished = shut_down.get_future();
    std::thread thread(std::move(shut_down));
    finished.wait_for(std::chrono::milliseconds(1500)) == std::future_status::ready ? thread.join() : thread.detach();
}

const Node::Link& Node::add(Link link) {
    Link& added = links_.emplace_back(std::move(link));
    if (library().applications.insert(added.application).second) {
        disp_when when{add_application(added.application), nullptr, nullptr, nullptr};
        require(fd_disp_register(Callbacks::on_request, DISP_HOW_APPID, &when, nullptr, nullptr), "take requests");
    }
    // For Host-IP-Address. An address on host_tap comes only with the data plane, and the library needs one now.
    add_endpoint(fd_g_config->cnf_endpoints, {address_towards(added.peer.address).value_or(Ip::parse("127.0.0.1")), 0});
    connect_to(added.peer);
    return added;
}

void Node::start() {
    {
        const std::lock_guard lock(Callbacks::mutex);
        Callbacks::node = this;
    }
    // A peer whose thread begins after the library has started waits up to 4 s before it connects.
    connected_by_ = monotonic_now() + config_.timeout + (library().is_started ? 4 * second : 0);
    if (std::exchange(library().is_started, true)) return;
    const Nanos deadline = monotonic_now() + second;
    for (const Link& link : links_) {
        while (state_of(link.peer) == STATE_NEW && monotonic_now() < deadline)
            std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    require(fd_core_start(), "start");
}

Node::Link* Node::link_to(const std::string& identity) {
    const auto found = std::find_if(links_.begin(), links_.end(),
                                    [&](const Link& link) { return lower(link.peer.identity) == lower(identity); });
    return found != links_.end() ? &*found : nullptr;
}

void Node::tick() {
    const Nanos now = monotonic_now();
    for (Link& link : links_) {
        const int state = state_of(link.peer);
        if (state == STATE_OPEN) {
            set_state(link, true, "");
        } else if (state == STATE_ZOMBIE) {
            set_state(link, false, "freeDiameter has stopped; restart iops-control");
        } else if (link.open || (link.problem.empty() && now > connected_by_)) {
            set_state(link, false, link.open && state != STATE_SUSPECT ? "it was closed" : "it does not answer");
        }
    }
    while (!pending_.empty() && pending_.begin()->second.deadline <= now) {
        const std::string& title = pending_.begin()->second.link->title;
        finish(pending_.begin()->first,
               {.cause = fmt::format("{} gave no usable answer in {}", title, format_period(config_.timeout))});
    }
}

void Node::set_state(Link& link, bool open, const std::string& why) {
    const std::string problem =
        open ? "" : fmt::format("no connection to {} at {}: {}", link.title, link.peer.address.text(), why);
    if (link.open == open && link.problem == problem) return;
    open ? log::info("connected to {} at {}", link.title, link.peer.address.text()) : log::warning("{}", problem);
    link.open = open;
    link.problem = problem;
    link.on_change();
    if (open) return;
    std::vector<uintptr_t> lost;
    for (const auto& [number, request] : pending_) {
        if (request.link == &link) lost.push_back(number);
    }
    for (const uintptr_t number : lost) finish(number, {.cause = problem});
}

std::string Node::new_session() const {
    const Bytes random = from_hex(random_hex(8));
    return fmt::format("{};{};{}", config_.diameter.identity, from_big_endian(std::span(random).first(4)),
                       from_big_endian(std::span(random).last(4)));
}

void Node::send(const Link& link, uint32_t command, const std::string& session, std::vector<Avp> avps, Done done) {
    static uintptr_t last_number = 0;  // a late answer to an earlier Node must match nothing
    const uintptr_t number = ++last_number;
    pending_.emplace(number, Pending{&link, monotonic_now() + config_.timeout, std::move(done)});
    avps.insert(avps.begin(), {{avp::destination_realm, link.peer.realm}, {avp::destination_host, link.peer.identity}});
    msg* request = new_request(link.application, command, session);
    add_avps(request, avps);
    const timespec expiry{time(nullptr) + config_.timeout / second + 2, 0};
    if (fd_msg_send_timeout(&request, Callbacks::on_answer, reinterpret_cast<void*>(number), Callbacks::on_expiry,
                            &expiry) != 0)
        fd_msg_free(request);  // it times out
}

void Node::on_answer(uintptr_t number, Avp message) {
    constexpr uint32_t unable_to_deliver = 3002;
    const auto request = pending_.find(number);
    if (request == pending_.end()) return;
    const std::string& title = request->second.link->title;
    const Avp* experimental = message.find(avp::experimental_result);
    Answer answer;
    answer.result = (experimental != nullptr ? experimental->number(avp::experimental_result_code)
                                             : message.number(avp::result_code))
                        .value_or(0);
    if (answer.result == 0) {
        answer.cause = fmt::format("the answer of {} is nonsense: it has no Result-Code", title);
    } else if (!answer.is_success()) {
        const Avp* words = message.find(avp::error_message);
        answer.cause = fmt::format("{} answered {}{}", title, answer.result,
                                   words != nullptr ? " (" + short_text(text_in(words->data)) + ")" : "");
        // The library says this itself of a request that was under way when the connection broke.
        if (answer.result == unable_to_deliver) answer.result = 0;
    }
    answer.message = std::move(message);
    finish(number, answer);
}

void Node::finish(uintptr_t number, const Answer& answer) {
    if (auto request = pending_.extract(number)) request.mapped().done(answer);
}

}  // namespace iops::diameter

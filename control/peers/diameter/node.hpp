// Our Diameter node: freeDiameter's connections, watchdogs and routing, on the terms of one event loop.
// A process can have only one at a time, and all with one identity. It connects over TCP, and accepts no connection.
#pragma once

#include <deque>
#include <map>

#include "common/config/bearers.hpp"
#include "common/linux/event_loop.hpp"
#include "control/peers/diameter/avp.hpp"

namespace iops::diameter {

struct Answer {
    uint32_t result = 0;  ///< the Result-Code or Experimental-Result-Code; 0: no usable answer came
    std::string cause{};  ///< unless it is a success
    Avp message{};

    [[nodiscard]] bool is_success() const { return result / 1000 == success / 1000; }
};

class Node {
public:
    using Done = std::function<void(const Answer&)>;
    /// One peer, and the one application that we speak with it.
    struct Link {
        DiameterPeer peer;
        std::string title;  ///< like "the BM-SC"
        uint32_t application;
        std::vector<uint32_t> commands;  ///< the requests that it may send.
        std::vector<Avp> in_answers;
        /// Gives the answer's Result-Code. It throws Error for nonsense.
        std::function<uint32_t(uint32_t command, const Avp& request)> on_request;
        std::function<void()> on_change;  ///< of the next two

        bool open = false;
        std::string problem{};
    };

    /// A peer may drop all that it holds for us when `origin_state` changes (RFC 6733 8.16). Throws Error.
    Node(const BearerConfig& config, EventLoop& loop, uint32_t origin_state);
    Node(const Node&) = delete;
    Node& operator=(const Node&) = delete;
    /// Takes leave of the peers, and does not wait for them.
    ~Node();

    static bool has_been_used();
    /// The library can never be started again after this.
    static void shut_down_library();

    /// Only before `start`.
    const Link& add(Link link);
    void start();
    /// Notices connections and time-outs. Call it often.
    void tick();

    [[nodiscard]] std::string new_session() const;
    /// Only on an open link. It adds the AVPs that name the session, the application and both ends.
    void send(const Link& link, uint32_t command, const std::string& session, std::vector<Avp> avps, Done done);

private:
    struct Pending {
        const Link* link;
        Nanos deadline;
        Done done;
    };
    friend struct Callbacks;

    void set_state(Link& link, bool open, const std::string& why);
    void finish(uintptr_t number, const Answer& answer);
    void on_answer(uintptr_t number, Avp message);
    Link* link_to(const std::string& identity);

    const BearerConfig& config_;
    EventLoop& loop_;
    std::deque<Link> links_;
    std::map<uintptr_t, Pending> pending_;
    Nanos connected_by_ = 0;
};

}  // namespace iops::diameter

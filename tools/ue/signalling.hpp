// The IOPS connectivity client: authenticates, stays discovered, and follows peers and groups.
#pragma once

#include "control/sip/bodies.hpp"
#include "control/sip/multipart.hpp"

namespace iops::ue {

struct Profile {
    Endpoint server;
    std::string transport = "udp";
    std::string account;
    std::string password;
    uint32_t periodicity = 60;
    DiscoveryRequest discovery;
};

/// The methods that ask the server something wait for its answer, and throw Error if it refuses.
class Signalling {
public:
    /// `local` is our address towards the server.
    Signalling(Profile profile, const Ip& local);

    [[nodiscard]] sip::Stack& stack() { return stack_; }
    void join();
    void leave();
    /// Registers, publishes and subscribes again, from new addresses. It does not wait.
    void move_to(const Ip& local, std::vector<Ip> addresses);
    void set_priority(Priority priority);
    /// A user's ID, or that of one of our groups.
    void watch(const std::string& id);
    /// Where to send to reach that user, group or address.
    Ip resolve(const std::string& target);
    /// It does not wait, but prints the answer when that comes.
    void report(const ListeningReport& report);
    std::function<void(const sip::Announcement&)> on_announcement;

    /// Handles what comes in for that long at most, and renews what is due. It goes on trying if the server is away.
    void step(Nanos wait);

private:
    struct Answer {
        int status = 0;
        std::string reason{}, to{};
        uint32_t expires = 0;
        uint32_t retry_after = 0;
    };
    using Answered = std::function<void(const Answer&)>;

    [[nodiscard]] sip::Outgoing request(const char* method) const;
    void send(sip::Outgoing request, const Answered& answered, const std::string& authorization = {});
    /// As `send`, once the last that was sent this way has been answered (RFC 3903 4).
    void send_in_turn(sip::Outgoing request, const Answered& answered);
    void send_next();
    void show_groups(const sip::DiscoveryResponse& response);
    void await(const std::function<void(const Answered&)>& ask, std::string_view what, bool may_retry = true);
    void publish(uint32_t seconds, const Answered& answered);
    void subscribe(const Answered& answered);
    void on_request(sip::Incoming& request);
    void say_discovered() const;
    void show(const sip::Connectivity& news);

    Profile profile_;
    sip::Stack stack_;
    sip::SubscribeRequest watched_;
    std::optional<sip::Outgoing> dialog_;
    std::map<std::string, sip::Connectivity::Item> known_;
    std::deque<std::pair<sip::Outgoing, Answered>> turns_;  ///< the first is under way
    std::map<std::string, std::string> group_refusals_;
    Nanos renew_at_ = INT64_MAX;
    bool server_is_away_ = false;
    bool has_moved_ = false;
};

}  // namespace iops::ue

// Where the MB-SMF and the PCF call us back. It takes only the peers in the configuration.
#pragma once

#include "common/config/bearers.hpp"
#include "common/linux/event_loop.hpp"
#include "control/peers/sbi/connection.hpp"

namespace iops::sbi {

class Callbacks {
public:
    /// Takes the rest of the path, and the body. False: there is no such resource. It throws for nonsense.
    using Handler = std::function<bool(std::string_view path, const std::string& body)>;

    Callbacks(const SbiConfig& config, EventLoop& loop);

    void serve(const std::string& prefix, Handler handler) { handlers_[prefix] = std::move(handler); }
    /// Listens, if it could not before, and closes idle connections.
    void tick();

    /// The start of the URIs at which the peer can reach us. Empty if there is none.
    [[nodiscard]] std::string root_for(const SbiPeer& peer) const;
    /// Why peers cannot call us, if they cannot.
    [[nodiscard]] const std::string& problem() const { return problem_; }

private:
    struct Client {
        Fd socket;
        std::unique_ptr<Connection> connection;
        Nanos heard;
    };

    void listen(const Ip& address);
    void accept(int listener);
    void read(int fd);
    void close(int fd);
    Connection::Response handle(const Connection::Request& request);

    const SbiConfig& config_;
    EventLoop& loop_;
    std::map<std::string, Handler> handlers_;
    std::map<Ip, Fd> listeners_;
    std::map<int, Client> clients_;
    std::string problem_;
    Nanos second_began_ = 0;
    unsigned requests_ = 0;  ///< in this second
    Nanos quiet_until_ = 0;  ///< for the log
};

}  // namespace iops::sbi

// Keeps SIP listening where the configuration says, while the host's addresses come and go.
#pragma once

#include <set>

#include "common/config.hpp"
#include "common/finding.hpp"
#include "common/kernel_net.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Listeners {
public:
    /// Throws Error if it cannot listen on an address that the host has now.
    Listeners(const Config& config, Stack& stack);

    /// Cheap unless it is time to look again. Returns whether it did.
    bool tend(Nanos now);
    /// A request has come from there, so there has to be a route back.
    void note_source(const Ip& source, Nanos now);
    [[nodiscard]] const Findings& findings() const { return findings_; }

private:
    void listen_everywhere();
    void listen_on(const Endpoint& wanted, const std::string& transport, const std::vector<KernelAddress>& addresses);
    /// False when the host does not have the address.
    bool listen_at(const Endpoint& endpoint, const std::string& transport);
    void check_routes(Nanos now);

    const Config& config_;
    Stack& stack_;
    KernelNet kernel_;
    KernelEvents events_{KernelEvents::Of::addresses};
    std::vector<std::pair<Ip, Nanos>> last_sources_;  ///< one for each UE pool, and one for the rest
    Findings findings_;
    Nanos next_look_ = 0;
    bool started_ = false;
};

}  // namespace iops::sip

// Keeps SIP listening where the configuration says, while the host's addresses come and go.
#pragma once

#include <set>

#include "common/config/config.hpp"
#include "common/finding.hpp"
#include "common/linux/kernel_net.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Listeners {
public:
    /// Throws Error if it cannot listen on an address that the host has now. A standby need not have them all.
    Listeners(const Config& config, Stack& stack, bool is_standby);

    /// Cheap unless it is time to look again. Returns whether it did.
    bool tend(Nanos now);
    /// Shows which address handsets call, and that there has to be a route back to them.
    void note_request(const Incoming& request, bool authenticated);
    [[nodiscard]] const Findings& findings() const { return findings_; }

private:
    /// The latest request from a pool. With rp_filter on, none come once the way back has gone, so it is never
    /// forgotten.
    struct Caller {
        std::optional<Ip> source;
        std::optional<Ip> called;
        bool has_been_answered = false;  ///< since the last look: it has met our challenge
        std::string answered_by;         ///< the interface that the route had then
    };

    void listen_everywhere();
    void listen_on(const Endpoint& wanted, const std::string& transport, const std::vector<KernelAddress>& addresses);
    /// False when the host does not have the address.
    bool listen_at(const Endpoint& endpoint, const std::string& transport);
    void check_callers();

    const Config& config_;
    Stack& stack_;
    bool is_standby_;
    KernelNet kernel_;
    KernelEvents events_{KernelEvents::Of::addresses};
    std::vector<Caller> callers_;  ///< one for each UE pool
    Findings findings_;
    Nanos next_look_ = 0;
    bool started_ = false;
};

}  // namespace iops::sip

// N5 (Npcf_PolicyAuthorization, TS 29.514): a user's QoS from a 5G core's PCF.
#pragma once

#include "control/bearers/policy_peer.hpp"
#include "control/peers/sbi/callbacks.hpp"
#include "control/peers/sbi/service.hpp"

namespace iops::sbi {

class N5 final : public PolicyPeer {
public:
    N5(const BearerConfig& config, EventLoop& loop, Callbacks& callbacks);

    [[nodiscard]] std::string new_key() const override;
    void authorise(const Ip& address, const PolicySession& session, Priority priority, Done done) override;
    void end(const PolicySession& session, bool aborted, Done done) override;
    void probe(const PolicySession& oldest) override;

private:
    [[nodiscard]] Json terms_for(const Ip& address, Priority priority) const;
    void create(const Ip& address, const std::string& key, Priority priority, const Done& done);
    bool on_callback(std::string_view path, const std::string& body);

    const BearerConfig& config_;
    EventLoop& loop_;
    Service service_;
    Callbacks& callbacks_;
};

}  // namespace iops::sbi

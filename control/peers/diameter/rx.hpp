// Rx (TS 29.214): a user's QoS from an LTE core's PCRF.
#pragma once

#include "control/bearers/policy_peer.hpp"
#include "control/peers/diameter/node.hpp"

namespace iops::diameter {

class Rx final : public PolicyPeer {
public:
    Rx(const BearerConfig& config, const DiameterPeer& pcrf, Node& node);

    [[nodiscard]] std::string new_key() const override { return node_.new_session(); }
    void authorise(const Ip& address, const PolicySession& session, Priority priority, Done done) override;
    void end(const PolicySession& session, bool aborted, Done done) override;
    /// A restart breaks the connection, which says it all.
    void probe(const PolicySession& /*oldest*/) override {}

private:
    void on_link_change();
    uint32_t on_request(uint32_t command, const Avp& request);

    const BearerConfig& config_;
    Node& node_;
    const Node::Link& link_;
};

}  // namespace iops::diameter

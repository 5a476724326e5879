// MB2-C (TS 29.468), which is MC-IOPS-6: LTE broadcast bearers from a BM-SC.
#pragma once

#include "control/bearers/network.hpp"
#include "control/peers/diameter/node.hpp"

namespace iops::diameter {

class Mb2c final : public Network {
public:
    Mb2c(const BearerConfig& config, const DiameterPeer& bmsc, Node& node, uint32_t restart_counter);

    /// Sends a heartbeat when one is due.
    void tick();

    void allocate(Done done) override;
    void renew(const Allocation& held, Done done) override;
    void free(const Allocation& held, Done done) override;
    void start(const Allocation& held, const Wish& wish, Done done) override;
    void update(const Allocation& held, const Wish& wish, Done done) override;
    void stop(const Allocation& held, Done done) override;

private:
    /// Reads a successful answer. It throws Error for nonsense.
    using Read = std::function<void(const Avp& answer, Reply& reply)>;

    void ask(Avp request, Read read, Done done);
    void send(std::vector<Avp> avps, Node::Done done);
    void on_link_change();
    void on_notification(const Avp& request);
    void set_problem(const std::string& problem);
    void read_restart_counter(const Avp& message);
    [[nodiscard]] Avp qos_for(const Wish& wish) const;

    const BearerConfig& config_;
    Node& node_;
    std::vector<Avp> in_every_message_;
    const Node::Link& link_;
    Nanos heartbeat_at_ = 0;
};

}  // namespace iops::diameter

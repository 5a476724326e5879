// Nmbsmf (TS 29.532): 5G broadcast and multicast sessions from an MB-SMF.
#pragma once

#include "control/peers/sbi/callbacks.hpp"
#include "control/peers/sbi/service.hpp"

namespace iops::sbi {

/// The service has no heartbeat, so TMGIs are refreshed that often. That also spares us their wall-clock expiry times.
class Nmbsmf final : public Network {
public:
    Nmbsmf(const BearerConfig& config, EventLoop& loop, Callbacks& callbacks);

    void allocate(Done done) override;
    void renew(const Allocation& held, Done done) override;
    void free(const Allocation& held, Done done) override;
    void start(const Allocation& held, const Wish& wish, Done done) override;
    void update(const Allocation& held, const Wish& wish, Done done) override;
    void stop(const Allocation& held, Done done) override;

private:
    void read_session(const std::string& tmgi, const Wish& wish, const Http::Response& response, Reply& reply) const;
    bool on_notification(std::string_view tmgi, const std::string& body);
    [[nodiscard]] Json service_info(const Wish& wish) const;

    const BearerConfig& config_;
    Service service_;
    Callbacks& callbacks_;
};

}  // namespace iops::sbi

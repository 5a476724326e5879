// Nmbsmf (TS 29.532): 5G broadcast and multicast sessions from an MB-SMF.
#pragma once

#include "common/json.hpp"
#include "control/bearers/network.hpp"
#include "control/peers/sbi/http.hpp"

namespace iops::mbs {

/// The service has no heartbeat, so TMGIs are refreshed that often. That also spares us their wall-clock expiry times.
class Nmbsmf final : public Network {
public:
    Nmbsmf(const BearerConfig& config, EventLoop& loop);

    void allocate(Done done) override;
    void renew(const Allocation& held, Done done) override;
    void free(const Allocation& held, Done done) override;
    void start(const Allocation& held, const Wish& wish, Done done) override;
    void update(const Allocation& held, const Wish& wish, Done done) override;
    void stop(const Allocation& held, Done done) override;

private:
    /// Reads a successful response. It throws for nonsense.
    using Read = std::function<void(const Http::Response&, Reply&)>;

    void ask(Http::Request request, Done done, Read read = {});
    [[nodiscard]] Json service_info(const Wish& wish) const;

    const BearerConfig& config_;
    Http http_;
};

}  // namespace iops::mbs

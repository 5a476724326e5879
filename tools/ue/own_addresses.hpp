// The handset's addresses, which a core can take away and hand out anew at any time.
#pragma once

#include "common/linux/kernel_net.hpp"

namespace iops::ue {

class OwnAddresses {
public:
    /// With none `given`, media uses the address that signalling does. Throws Error if no route to the server appears.
    OwnAddresses(const Endpoint& server, const std::vector<Ip>& given);

    /// Readable when it is time to `update`.
    [[nodiscard]] int fd() const { return events_.fd(); }
    /// True if an address has changed, or has come back on a new interface.
    bool update();

    [[nodiscard]] const Ip& for_signalling() const { return now_.signalling; }
    [[nodiscard]] const std::vector<Ip>& for_media() const { return now_.media; }
    /// The interface that has the first media address, or 0.
    [[nodiscard]] int interface() const { return now_.interface; }

private:
    struct State {
        Ip signalling;
        std::vector<Ip> media;
        int interface = 0;

        bool operator==(const State&) const = default;
    };

    Ip successor(const Ip& address, std::string& interface, const std::vector<KernelAddress>& all) const;

    Endpoint server_;
    KernelNet kernel_;
    KernelEvents events_{KernelEvents::Of::addresses};
    std::vector<std::string> interfaces_;  ///< where each address that was given has last been seen
    State now_;
    bool is_cut_off_ = true;
};

}  // namespace iops::ue

// The handset's side of bearers: it keeps the announcements, joins their subchannels, and says what it listens to.
// A host cannot ask a modem which bearers it receives, so the user says that.
#pragma once

#include <functional>

#include "control/sip/usage.hpp"
#include "tools/ue/media.hpp"

namespace iops::ue {

/// Which radios' bearers reach us.
enum class Reception : uint8_t { none, lte, nr, all };
inline constexpr std::array<std::string_view, 4> reception_names{"none", "lte", "5g", "all"};

class Broadcast {
public:
    using Report = std::function<void(const ListeningReport&)>;
    /// Has the function called whenever the descriptor is readable.
    using Watch = std::function<void(int fd, std::function<void()>)>;

    /// `groups` are the ones that we are in.
    Broadcast(Media& media, std::vector<DiscoveryRequest::GroupClaim> groups, Report report, Watch watch);

    void on_announcement(const sip::Announcement& announcement);
    void set_reception(Reception reception);

private:
    [[nodiscard]] bool receives(const sip::Announcement& bearer) const;
    void tune(const sip::Announcement& bearer);
    void read_subchannel(int socket);

    Media& media_;
    std::vector<DiscoveryRequest::GroupClaim> groups_;
    Report report_;
    Watch watch_;
    Reception reception_ = Reception::none;
    std::map<std::pair<BearerKind, std::string>, sip::Announcement> bearers_;
    std::map<uint16_t, Fd> sockets_;  ///< by the subchannel's port
    std::set<std::string> mapped_;
};

}  // namespace iops::ue

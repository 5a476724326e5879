#include "tools/ue/broadcast.hpp"

#include <sys/socket.h>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/subchannel.hpp"

namespace iops::ue {

Broadcast::Broadcast(Media& media, std::vector<DiscoveryRequest::GroupClaim> groups, Report report, Watch watch)
    : media_(media), groups_(std::move(groups)), report_(std::move(report)), watch_(std::move(watch)) {}

bool Broadcast::receives(const sip::Announcement& bearer) const {
    return reception_ == Reception::all ||
           reception_ == (bearer.kind == BearerKind::lte ? Reception::lte : Reception::nr);
}

void Broadcast::on_announcement(const sip::Announcement& announcement) {
    const std::pair key(announcement.kind, announcement.tmgi);
    const bool is_news =
        announcement.subchannel ? bearers_.insert_or_assign(key, announcement).second : bearers_.erase(key) != 0;
    if (is_news)
        fmt::print("{} bearer {} is {}\n", name(announcement.kind), announcement.tmgi,
                   announcement.subchannel ? "announced" : "cancelled");
    if (announcement.subchannel && receives(announcement)) tune(announcement);
}

void Broadcast::set_reception(Reception reception) {
    std::vector<const sip::Announcement*> heard_before;
    for (const auto& [key, bearer] : bearers_) {
        if (receives(bearer)) heard_before.push_back(&bearer);
    }
    reception_ = reception;
    for (const auto& [key, bearer] : bearers_) {
        if (receives(bearer) != has(heard_before, &bearer)) tune(bearer);
    }
}

/// It joins before it reports, and never leaves, so that no packet finds it unready.
void Broadcast::tune(const sip::Announcement& bearer) {
    if (receives(bearer) && bearer.subchannel) {
        Fd& socket = sockets_[bearer.subchannel->port];
        if (!socket) {
            socket = open_udp(bearer.subchannel->port, "the bearer's subchannel");
            watch_(socket.get(), [this, fd = socket.get()] { read_subchannel(fd); });
        }
        media_.join(socket.get(), bearer.subchannel->address);
        for (const DiscoveryRequest::GroupClaim& group : groups_) {
            if (group.address) media_.join(media_.fd(), *group.address);
        }
    }
    report_({bearer.kind == BearerKind::lte, receives(bearer), {bearer.tmgi}, bearer.kind == BearerKind::multicast_5g});
}

void Broadcast::read_subchannel(int socket) {
    std::array<uint8_t, 1500> packet{};
    const ssize_t size = recv(socket, packet.data(), packet.size(), 0);
    const std::optional<HeardMapping> heard =
        decode_mapping({packet.data(), static_cast<size_t>(std::max<ssize_t>(size, 0))});
    if (!heard ||
        std::none_of(groups_.begin(), groups_.end(), [&](const auto& group) { return group.id == heard->group; }))
        return;
    if (heard->is_map && heard->address) media_.join(media_.fd(), *heard->address);
    if (heard->is_map ? mapped_.insert(heard->group).second : mapped_.erase(heard->group) != 0)
        fmt::print("{} is {}\n", printable(heard->group), heard->is_map ? "mapped" : "unmapped");
}

}  // namespace iops::ue

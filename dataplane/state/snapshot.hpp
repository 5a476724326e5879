// All that a worker needs to know besides the table's entries. The main thread makes a new one for each change.
#pragma once

#include <algorithm>
#include <memory>

#include "common/config/config.hpp"
#include "dataplane/state/class_queue.hpp"
#include "dataplane/state/counters.hpp"
#include "dataplane/state/mappings.hpp"
#include "dataplane/state/port_io.hpp"
#include "dataplane/state/shaper.hpp"
#include "dataplane/table/reader.hpp"

namespace iops {

class Capture;
class HostRings;

/// What one worker keeps for one table.
struct TableView {
    explicit TableView(const std::shared_ptr<table::Segment>& segment)
        : reader(segment),
          users(segment ? 2 * size_t{segment->header().capacity.users} : 0),
          groups(segment ? 2 * size_t{segment->header().capacity.groups} : 0),
          mappings(segment ? 2 * size_t{segment->header().capacity.groups} : 0) {}

    table::Reader reader;
    EntryCounters users;
    EntryCounters groups;
    Mappings mappings;
};

struct PortState {
    std::shared_ptr<PortIo> io;       ///< null: not configured, or being reopened
    std::shared_ptr<HostRings> host;  ///< null: no host_tap
    Mac mac;
    uint16_t vlan = 0;
    unsigned mtu = default_mtu;      ///< for the packets that we build
    unsigned largest = default_mtu;  ///< for the packets that we pass on
    bool udp_offload = false;
    bool checks_mac = false;                   ///< it may deliver frames for other stations
    bool replay = false;                       ///< its source is a file, which can wait until there is room
    std::array<std::optional<Ip>, 2> address;  ///< by Family, as `gateway` is
    std::array<std::optional<Mac>, 2> gateway;

    bool operator==(const PortState&) const = default;
};

struct BearerRoute {
    enum class Form : uint8_t {
        tunnelled,
        readdressed,  ///< a packet takes `source` and the address of `to` in place of its own
        as_it_came,   ///< into an interface of this host
    };

    table::BearerId id{};
    Endpoint to{};
    std::optional<Ip> source{};
    std::optional<Mac> next_hop{};
    Lane lane = 0;
    Endpoint subchannel{};
    Form form = Form::tunnelled;
    unsigned largest = default_mtu;  ///< for packets that are not tunnelled, and so cannot be fragmented

    [[nodiscard]] bool lacks_source() const { return !source && form != Form::as_it_came; }
    /// Whether a packet of that length can leave now, in a tunnel and in one frame.
    [[nodiscard]] bool tunnels_whole(size_t bytes, unsigned mtu) const {
        return form == Form::tunnelled && source && next_hop && bytes + tunnel_bytes(to.address.family()) <= mtu;
    }
    bool operator==(const BearerRoute&) const = default;
};

struct Snapshot {
    Tuning tuning;
    Pools pools;
    std::array<PortState, port_count> ports;
    PortId bearer_port = PortId::sgi;
    std::vector<BearerRoute> bearers;           ///< sorted by id
    std::array<uint16_t, 4096> bearer_hints{};  ///< where in `bearers` to look first
    std::array<uint64_t, max_lanes> lane_rates{};
    std::shared_ptr<std::array<Shaper, max_lanes>> shapers = std::make_shared<std::array<Shaper, max_lanes>>();
    std::vector<std::shared_ptr<TableView>> tables;  ///< one for each worker
    std::shared_ptr<Capture> capture;
    bool standing_by = false;

    [[nodiscard]] const PortState& port(PortId id) const { return ports[index(id)]; }
    [[nodiscard]] const PortState& sgi() const { return port(PortId::sgi); }
    [[nodiscard]] PortId port_of(Lane lane) const {
        return lane < port_count ? static_cast<PortId>(lane) : bearer_port;
    }
    /// One bit for each lane that leaves by the port.
    [[nodiscard]] uint64_t lanes_of(PortId id) const {
        return uint64_t{1} << index(id) | (id == bearer_port ? ~uint64_t{0} << port_count : 0);
    }
    /// Call it once `bearers` is complete.
    void index_bearers() {
        for (size_t at = 0; at < bearers.size(); at++)
            bearer_hints[hint_for(bearers[at].id)] = static_cast<uint16_t>(at);
    }
    [[nodiscard]] const BearerRoute* route(table::BearerId id) const {
        if (const size_t hint = bearer_hints[hint_for(id)]; hint < bearers.size() && bearers[hint].id == id) [[likely]]
            return &bearers[hint];
        const auto found = std::partition_point(bearers.begin(), bearers.end(),
                                                [id](const BearerRoute& route) { return route.id < id; });
        return found != bearers.end() && found->id == id ? &*found : nullptr;
    }
    static size_t hint_for(table::BearerId id) { return static_cast<uint32_t>(id) * table::golden32 >> 20U; }
    [[nodiscard]] Mark mark(Priority priority) const { return Mark::of(tuning.classes[index(priority)].dscp); }
};

inline constexpr Lane sgi_lane = index(PortId::sgi);

}  // namespace iops

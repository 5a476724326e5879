#include "dataplane/ports/link.hpp"

#include "common/error.hpp"
#include "common/log.hpp"

namespace iops {

Link::Link(const Config& config, PortId id, EventLoop& loop, const KernelNet& kernel,
           std::function<void()> wake_workers)
    : config_(config),
      id_(id),
      port_config_(*config.port(id)),
      loop_(loop),
      kernel_(kernel),
      wake_workers_(std::move(wake_workers)),
      next_hops_(kernel, port_config_) {}

void Link::prepare() {
    if (!port_config_.interface.empty() && !prepared_) {
        interface_ = kernel_.link(port_config_.interface);
        if (!interface_) {
            throw Error(Fault::not_found,
                        "there is no interface {}; `ip link` lists them. On the core's host, set sgi.attach",
                        port_config_.interface);
        }
        if (!interface_->is_ethernet) {
            throw Error(
                "{} is not an Ethernet interface; name a core's TUN in sgi.attach, or see `iopsctl attach --help`",
                interface_->name);
        }
        if (interface_->mtu > max_xdp_mtu) {
            log::warning("{} has an MTU of {}, but AF_XDP carries at most {}", interface_->name, interface_->mtu,
                         max_xdp_mtu);
        }
        channels_ = receive_queues_of(interface_->name);
        prepared_ = std::make_shared<XdpPort>(config_, id_, *interface_, outlet_);
    }
}

void Link::open(unsigned transmit_queues, Nanos patience) {
    prepare();
    const auto device_port = interface_ ? nullptr : std::make_shared<DevicePort>(config_, id_, outlet_);
    std::shared_ptr<Port> port = device_port;
    if (const std::shared_ptr<XdpPort> xdp_port = std::exchange(prepared_, nullptr); xdp_port && interface_) {
        xdp_port->take(*interface_, patience);
        port = xdp_port;
    }
    if (port->transmit_queues() < transmit_queues) {
        throw Error("the {} port has {} queues for {} workers", name(id_), port->transmit_queues(), transmit_queues);
    }
    if (!port_config_.host_tap.empty()) {
        const Mac mac = port_config_.mac.value_or(device_port ? device_port->device().mac() : interface_->mac);
        if (const std::optional<KernelLink> kept = tap_ ? kernel_.link(port_config_.host_tap) : std::nullopt) {
            // A virtual function makes up a MAC while its physical one is down, and gets its own back later.
            if (kept->mac != mac) kernel_.bring_up(kept->index, mac, kept->mtu);
        } else {
            tap_.reset();
            tap_ = std::make_unique<Tap>(loop_, kernel_, port_config_, mac, wake_workers_);
        }
        host_ = tap_->connect(port->pool());
    }
    closing_ = port_ = std::move(port);
    log::info("{}: opened {} with {}, {} queues", name(id_), interface_ ? interface_->name : port_config_.device,
              port_->driver(), port_->receive_queues());
    down_since_ = 0;
    check();
}

void Link::close() {
    losses_before_ = losses();
    set_up(false);
    if (tap_) tap_->connect(nullptr);
    host_.reset();
    port_.reset();
}

bool Link::check() {
    if (const Device* nic = device()) {
        if (nic->is_lost()) return false;
        const bool was_down = down_since_ != 0;
        set_up(nic->link_is_up());
        if (!up_ && !was_down) down_since_ = monotonic_now();
        // A physical function that went down has forgotten its virtual ones. Their drivers may not say so, and
        // then report a link that stays down, or one that is up and dead.
        constexpr Nanos retry_period = 3 * second;
        if (nic->is_virtual_function() && was_down && (up_ || monotonic_now() - down_since_ > retry_period))
            return false;
        return !tap_ || kernel_.link(port_config_.host_tap);
    }
    const std::optional<KernelLink> now = kernel_.link(port_config_.interface);
    if (!now || now->index != interface_->index || receive_queues_of(now->name) != channels_ ||
        !xdp()->program().is_attached())
        return false;
    if (std::min(now->mtu, max_xdp_mtu) > port_->largest_packet()) return false;  // it needs larger buffers
    interface_ = now;
    set_up(now->up && now->carrier);
    return true;
}

Device* Link::device() const {
    auto* of_device = dynamic_cast<DevicePort*>(port());
    return of_device != nullptr ? &of_device->device() : nullptr;
}

bool Link::has_news() const {
    const Device* nic = device();
    return nic != nullptr && (nic->is_lost() || nic->link_is_up() != up_);
}

void Link::take_groups(const std::set<Ip>& groups) {
    const Device* nic = device();
    if (nic == nullptr || !nic->is_virtual_function() || !up_) return;
    // First those for the kernel behind host_tap: all nodes, and neighbour solicitations (RFC 4291 2.7.1).
    std::vector<Ip> wanted{Ip::parse("224.0.0.1"), Ip::parse("ff02::1")};
    for (const Prefix& own : port_config_.addresses) {
        if (!own.address.is_v4()) wanted.push_back(Prefix::parse("ff02::1:ff00:0/104").graft(own.address));
    }
    wanted.insert(wanted.end(), groups.begin(), groups.end());
    std::vector<Mac> macs(wanted.size());
    std::ranges::transform(wanted, macs.begin(), Mac::of_multicast);
    takes_all_groups_ = nic->take_multicast(macs);
}

void Link::set_up(bool up) {
    port_->set_up(up);
    if (up == std::exchange(up_, up)) return;
    changes_++;
    log::write(up || port_->waits_for_peer() ? log::Level::info : log::Level::warning,
               fmt::format("{}: link {}", name(id_), up ? "up" : "down"));
}

int Link::addressed_interface() const {
    if (tap_) return kernel_.link(port_config_.host_tap).value_or(KernelLink{}).index;
    if (!interface_) return 0;
    const int tagged = port_config_.vlan != 0 ? kernel_.vlan_on(interface_->index, port_config_.vlan) : 0;
    return tagged != 0 ? tagged : interface_->index;
}

PortState Link::describe(const Tuning& tuning) {
    PortState state;
    kernel_side_ = port_ ? addressed_interface() : 0;
    next_hops_.read(kernel_side_);
    if (!port_) return state;
    if (tap_) tap_->set_rate(tuning.host_rate);
    state.io = port_;
    state.host = host_;
    state.mac = interface_ ? interface_->mac : port_config_.mac.value_or(device()->mac());
    state.vlan = port_config_.vlan;
    state.mtu = port_config_.mtu.value_or(default_mtu);
    state.largest = port_->largest_packet();
    if (interface_) {
        constexpr unsigned least_mtu = 576;  // keeps a tunnelled packet within TxBuffer::max_fragments
        state.mtu = state.largest =
            std::clamp(std::min(interface_->mtu, port_config_.mtu.value_or(max_mtu)), least_mtu, max_xdp_mtu);
    }
    state.udp_offload = !interface_ && device()->offloads_udp();
    const bool is_file = port_config_.device.find("rx_pcap=") != std::string::npos;
    state.replay = is_file && tuning.rate[index(id_)] == 0;
    // XDP has done it for an interface. A memif link or a file has no other station.
    state.checks_mac = !interface_ && !port_->waits_for_peer() && !is_file;
    if (id_ != PortId::sgi) return state;
    if (interface_) follow_own_addresses(state.mac);
    find_gateways(state);
    return state;
}

void Link::follow_own_addresses(const Mac& mac) {
    own_in_pools_.clear();
    const std::vector<Prefix> pools = config_.pools.all();
    for (const KernelAddress& each : kernel_.addresses()) {
        const Prefix own = Prefix::of(each.prefix.address);
        if (any_contains(pools, own.address) && std::ranges::count(pools, own) == 0) own_in_pools_.push_back(own);
    }
    xdp()->program().follow(mac, kernel_.link(kernel_side_).value_or(KernelLink{}).mac, pools, own_in_pools_);
}

void Link::find_gateways(PortState& state) {
    gateway_obstacles_ = {};
    for (const Prefix& pool : config_.pools.ue) {
        const size_t family = index(pool.address.family());
        if (!state.gateway[family]) {
            const NextHops::Way way = next_hops_.via_gateway(pool.address);
            // The former gateway serves for the moment that a new one takes to answer.
            if (way.next_hop || !way.obstacle.empty()) gateways_[family] = way.next_hop;
            state.gateway[family] = gateways_[family];
            gateway_obstacles_[family] = way.obstacle;
        }
        const auto gateway = std::ranges::find(port_config_.gateways, pool.address.family(), &Ip::family);
        if (!state.address[family])
            state.address[family] =
                next_hops_.source_for(gateway != port_config_.gateways.end() ? *gateway : pool.sample());
    }
}

std::pair<BearerRoute, std::string> Link::route_for(const RuntimeConfig::Bearer& bearer, const PortState& state) {
    BearerRoute route{
        .id = table::BearerId{bearer.id}, .to = bearer.to, .subchannel = bearer.subchannel, .largest = state.largest};
    std::string obstacle;
    if (!bearer.interface.empty()) {
        obstacle = route_into_interface(bearer.interface, route);
    } else {
        const NextHops::Way way = next_hops_.toward(bearer.to.address);
        route.form = bearer.plain_source ? BearerRoute::Form::readdressed : BearerRoute::Form::tunnelled;
        route.source = bearer.plain_source ? bearer.plain_source : next_hops_.source_for(bearer.to.address);
        route.next_hop = way.next_hop;
        obstacle = route.source || !way.obstacle.empty() ? way.obstacle
                                                         : fmt::format("the {} port has no {} address to send from",
                                                                       name(id_), name(bearer.to.address.family()));
    }
    if (!up_ && !(port_ && port_->waits_for_peer())) obstacle = fmt::format("the {} link is down", name(id_));
    return {route, obstacle};
}

std::string Link::route_into_interface(const std::string& name, BearerRoute& route) {
    route.form = BearerRoute::Form::as_it_came;
    const std::optional<KernelLink> link = kernel_.link(name);
    if (!link) return "there is no interface " + name + " on this host";
    if (!link->up || !link->carrier) return name + (link->up ? " has no carrier" : " is down");
    route.largest = std::min(link->mtu, port_ ? port_->largest_packet() : 0);
    for (const Prefix& own : kernel_.addresses(link->index)) {
        if (own.address.family() == route.subchannel.address.family()) route.source = own.address;  // for Maps
    }
    try {
        route.next_hop = outlet_.address_of(link->index);
    } catch (const Error& error) {
        return error.what();
    }
    return {};
}

}  // namespace iops

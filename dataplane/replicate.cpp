#include "dataplane/replicate.hpp"

#include "dataplane/kernels.hpp"
#include "dataplane/map.hpp"
#include "dataplane/tunnel.hpp"

namespace iops {
namespace {

/// One call's work on one job.
template <class Address>
class Replication {
public:
    Replication(Context& context, Job& job, Priority priority, Grant& grant)
        : context_(context),
          site_(*context.site),
          job_(job),
          priority_(priority),
          grant_(grant),
          outbox_(context.outbox(PortId::sgi, priority)),
          gateway_(site_.sgi().gateway[index(family_of<Address>)]) {}

    bool run() {
        switch (job_.kind) {
            case Job::Kind::private_call:
                if (!gateway_) return give_up(Drop::no_neighbour);
                turn_round<Address>(frame_of(job_.packet), {*gateway_, site_.sgi().mac}, site_.mark(priority_));
                [[fallthrough]];
            case Job::Kind::ready:
                spend(1, job_.packet->pkt_len);
                outbox_.add(job_.packet, job_.arrived);
                return true;
            case Job::Kind::bearer:
            case Job::Kind::group: break;
        }
        group_ = context_.reader().group(destination_of<Address>(ip_of(job_.packet)));
        if (group_ == nullptr) return finish(Drop::unknown_group);
        return job_.kind == Job::Kind::bearer ? serve_bearer() : serve_group();
    }

private:
    using Members = std::span<const Address>;

    bool serve_bearer() {
        const BearerRoute* route = site_.route(job_.bearer);
        if (route == nullptr) return give_up(Drop::no_receivers);
        if (const auto obstacle = obstacle_to(route)) return give_up(*obstacle);
        return copy_to_bearer(*route) && finish(Drop::no_receivers);
    }

    /// Bearers go first: one copy there serves many members.
    bool serve_group() {
        for (; job_.bearers_served < group_->bearer_count; job_.bearers_served++) {
            const BearerRoute* route = site_.route(group_->bearer_ids[job_.bearers_served]);
            if (route != nullptr && route->lane != sgi_lane) continue;
            if (const auto obstacle = obstacle_to(route)) {
                lose_leg(*obstacle);
            } else if (!grant_.has_room() || !copy_to_bearer(*route)) {
                return false;
            }
        }

        Members members = group_->unicast<Address>();
        if (job_.served_to != Ip6{})
            members = table::around(context_.reader(), members, Ip(job_.served_to).as<Address>()).above;
        const auto [below, above, sender_is_member] =
            table::around(context_.reader(), members, source_of<Address>(ip_of(job_.packet)));
        if (below.empty() && above.empty()) return finish(Drop::no_receivers);

        if (!gateway_) {
            lose_leg(Drop::no_neighbour);
        } else if (group_->tunnel_port == 0) {
            const Stencil stencil = make_stencil(*gateway_);
            if (!copy_to_members(stencil, below) || !copy_to_members(stencil, above)) return false;
        } else if (const std::optional<Ip>& own = site_.sgi().address[index(family_of<Address>)]) {
            if (!tunnel_to_members(*gateway_, *own, below) || !tunnel_to_members(*gateway_, *own, above)) return false;
        } else {
            lose_leg(Drop::no_address);
        }
        return finish(Drop::no_receivers);
    }

    [[nodiscard]] std::optional<Drop> obstacle_to(const BearerRoute* route) const {
        if (route != nullptr && route->lacks_source()) return Drop::no_address;
        if (route == nullptr || !route->next_hop) return Drop::no_neighbour;
        using Form = BearerRoute::Form;
        if (route->form == Form::readdressed && route->to.address.family() != family_of<Address>)
            return Drop::no_address;
        if (route->form != Form::tunnelled && packet().size() > route->largest) return Drop::too_big;
        return std::nullopt;
    }

    [[nodiscard]] std::span<const uint8_t> packet() const { return {ip_of(job_.packet), ip_bytes(job_.packet)}; }

    bool copy_to_bearer(const BearerRoute& route) {
        return send_copy(site_.bearer_port, context_.counters.bearer_copies, [&] {
            return map_before(context_, job_.packet, *group_, route, priority_)
                       ? send_on_bearer(context_, packet(), job_.checksum, route, priority_)
                       : 0;
        });
    }

    bool tunnel_to_members(const Mac& gateway, const Ip& own, Members members) {
        return std::all_of(members.begin(), members.end(), [&](Address member) {
            const Tunnel tunnel{PortId::sgi, gateway, own, {member, group_->tunnel_port}};
            const auto send = [&] { return encapsulate(context_, packet(), tunnel, priority_); };
            if (!grant_.has_room() || !send_copy(PortId::sgi, context_.counters.unicast_copies, send)) return false;
            job_.served_to = Ip(member).as<Ip6>();
            return true;
        });
    }

    /// `send` adds frames to the port's outbox and returns the copy's bytes, or 0 when there are no buffers.
    template <class Send>
    bool send_copy(PortId port, Counter& copies, Send send) {
        const Outbox& outbox = context_.outbox(port, priority_);
        const unsigned size_before = outbox.size;
        const unsigned bytes = send();
        spend(outbox.size - size_before, bytes);
        if (bytes != 0) count_copies(copies, 1);
        return bytes != 0;
    }

    /// Does once all that the unicast copies have in common, their checksums' share of it included.
    Stencil make_stencil(const Mac& gateway) {
        using Header = IpHeader<Address>;
        uint8_t* frame = context_.stencil.data();
        uint8_t* ip = frame + ethernet_bytes;
        const uint8_t* original = ip_of(job_.packet);
        std::memcpy(frame, frame_of(job_.packet), job_.packet->pkt_len);
        store(frame, Macs{gateway, site_.sgi().mac});
        Header::set_traffic_class(ip, site_.mark(priority_).applied_to(Header::traffic_class(original)));
        ip[Header::ttl_at] = fresh_ttl;
        if (!site_.pools.application.empty()) {
            const Ip sender = source_of<Address>(original);
            const Ip shown = site_.pools.to_application(sender).value_or(sender);
            replace_address(ip, Header::source_at, shown.as<Address>(), job_.checksum);
        }
        replace_address(ip, Header::destination_at, Address{}, job_.checksum);
        Header::seal(ip);
        Stencil stencil{frame, job_.packet->pkt_len, 0, 0, job_.checksum};
        if constexpr (family_of<Address> == Family::v4)
            stencil.header_sum = complement(load<uint16_t>(ip + Header::checksum_at));
        stencil.transport_sum = complement(load<uint16_t>(ip + job_.checksum.at));
        return stencil;
    }

    bool copy_to_members(const Stencil& stencil, Members members) {
        if (members.empty()) return true;
        if (!grant_.has_room()) return false;
        size_t count = std::min(members.size(), static_cast<size_t>(grant_.frames));
        if (static_cast<int64_t>(count * stencil.bytes) > grant_.bytes) {
            count = static_cast<size_t>(grant_.bytes - 1) / stencil.bytes + 1;
        }
        if (!take_buffers(site_.sgi().wire->pool(), outbox_.end(), count)) return false;
        context_.kernels.stamp(stencil, members.first(count), outbox_.end());
        outbox_.extend(count, Outbox::copy_of(ip_of(job_.packet)));
        spend(count, count * stencil.bytes);
        count_copies(context_.counters.unicast_copies, count);
        job_.served_to = Ip(members[count - 1]).as<Ip6>();
        return count == members.size();
    }

    void spend(size_t frames, size_t bytes) {
        grant_.frames -= static_cast<int>(frames);
        grant_.bytes -= static_cast<int64_t>(bytes);
        job_.bytes_sent += static_cast<uint32_t>(bytes);
    }
    void count_copies(Counter& copies, size_t count) {
        copies += count;
        context_.table->groups.of(group_->tag).out += count;
        job_.started = true;
    }

    /// Notes that some of the copies cannot be made. The last such loss is left to `finish`.
    void lose_leg(Drop why) {
        if (job_.lost) context_.drop_leg(job_.packet, *job_.lost, priority_);
        job_.lost = why;
    }
    /// Counts the packet as forwarded if any copy was made, and as one drop if none was.
    bool finish(Drop otherwise) {
        if (!job_.started) return give_up(job_.lost.value_or(otherwise));
        if (job_.lost) context_.drop_leg(job_.packet, *job_.lost, priority_);
        context_.counters.forwarded += 1;
        rte_pktmbuf_free(job_.packet);
        return true;
    }
    bool give_up(Drop why) {
        grant_.frames--;
        context_.drop(job_.packet, why, priority_);
        return true;
    }

    Context& context_;
    const Site& site_;
    Job& job_;
    Priority priority_;
    Grant& grant_;
    Outbox& outbox_;
    const std::optional<Mac>& gateway_;
    const table::Group* group_ = nullptr;
};

}  // namespace

bool replicate(Context& context, Job& job, Priority priority, Grant& grant) {
    return is_v4(ip_of(job.packet)) ? Replication<Ip4>(context, job, priority, grant).run()
                                    : Replication<Ip6>(context, job, priority, grant).run();
}

}  // namespace iops

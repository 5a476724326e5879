#include "dataplane/stages/replicate.hpp"

namespace iops {
namespace {

/// One call's work on one job.
template <class Address>
class Replication {
public:
    Replication(const Turn& turn, Job& job, Priority priority, Credit& credit, Egress& egress, Copier& copier,
                Accounting& accounting)
        : turn_(turn),
          snapshot_(turn.snapshot),
          job_(job),
          priority_(priority),
          credit_(credit),
          egress_(egress),
          copier_(copier),
          accounting_(accounting),
          gateway_(snapshot_.sgi().gateway[index(family_of<Address>)]) {}

    /// True when the job is finished, and its packet sent, freed or dropped. False when it has to be resumed later.
    bool run() {
        switch (job_.kind) {
            case Job::Kind::private_call:
                if (!gateway_) return give_up(Drop::no_neighbour);
                turn_round<Address>(frame_of(job_.packet), {*gateway_, snapshot_.sgi().mac}, snapshot_.mark(priority_));
                [[fallthrough]];
            case Job::Kind::ready:
                spend(1, job_.packet->pkt_len);
                egress_.tx_buffer(PortId::sgi, priority_).add(job_.packet, job_.arrived);
                return true;
            case Job::Kind::bearer:
            case Job::Kind::group: break;
        }
        group_ = turn_.table.group(destination_of<Address>(ip_of(job_.packet)));
        if (group_ == nullptr) return finish(Drop::unknown_group);
        return job_.kind == Job::Kind::bearer ? serve_bearer() : serve_group();
    }

private:
    using Members = std::span<const Address>;

    bool serve_bearer() {
        const BearerRoute* route = snapshot_.route(job_.bearer);
        if (route == nullptr) return give_up(Drop::no_receivers);
        if (const auto obstacle = obstacle_to(*route)) return give_up(*obstacle);
        return copy_to_bearer(*route) && finish(Drop::no_receivers);
    }

    /// Bearers go first: one copy there serves many members.
    bool serve_group() {
        for (; job_.bearers_served < group_->bearer_count; job_.bearers_served++) {
            const BearerRoute* route = snapshot_.route(group_->bearer_ids[job_.bearers_served]);
            if (route != nullptr && route->lane != sgi_lane) continue;
            if (route == nullptr) {
                lose_branch(Drop::no_neighbour);
            } else if (const auto obstacle = obstacle_to(*route)) {
                lose_branch(*obstacle);
            } else if (!credit_.has_room() || !copy_to_bearer(*route)) {
                return false;
            }
        }

        Members members = group_->unicast<Address>();
        if (job_.served_to != Ip6{})
            members = table::around(turn_.table, members, Ip(job_.served_to).as<Address>()).above;
        const auto [below, above, sender_is_member] =
            table::around(turn_.table, members, source_of<Address>(ip_of(job_.packet)));
        if (below.empty() && above.empty()) return finish(Drop::no_receivers);

        if (!gateway_) {
            lose_branch(Drop::no_neighbour);
        } else if (group_->tunnel_port == 0) {
            const Stencil stencil = make_stencil(*gateway_);
            if (!copy_to_members(stencil, below) || !copy_to_members(stencil, above)) return false;
        } else if (const std::optional<Ip>& own = snapshot_.sgi().address[index(family_of<Address>)]) {
            if (!tunnel_to_members(*gateway_, *own, below) || !tunnel_to_members(*gateway_, *own, above)) return false;
        } else {
            lose_branch(Drop::no_address);
        }
        return finish(Drop::no_receivers);
    }

    [[nodiscard]] std::optional<Drop> obstacle_to(const BearerRoute& route) const {
        if (route.lacks_source()) return Drop::no_address;
        if (!route.next_hop) return Drop::no_neighbour;
        using Form = BearerRoute::Form;
        if (route.form == Form::readdressed && route.to.address.family() != family_of<Address>) return Drop::no_address;
        if (route.form != Form::tunnelled && packet().size() > route.largest) return Drop::too_big;
        return std::nullopt;
    }

    [[nodiscard]] std::span<const uint8_t> packet() const { return {ip_of(job_.packet), ip_bytes(job_.packet)}; }

    bool copy_to_bearer(const BearerRoute& route) {
        return send_copy(snapshot_.bearer_port, accounting_.counters.bearer_copies, [&] {
            return copier_.map_before(turn_, job_.packet, *group_, route, priority_)
                       ? copier_.send_on_bearer(turn_, packet(), job_.checksum, route, priority_)
                       : 0;
        });
    }

    bool tunnel_to_members(const Mac& gateway, const Ip& own, Members members) {
        return std::all_of(members.begin(), members.end(), [&](Address member) {
            const Tunnel tunnel{PortId::sgi, gateway, own, {member, group_->tunnel_port}};
            const auto send = [&] { return copier_.encapsulate(turn_, packet(), tunnel, priority_); };
            if (!credit_.has_room() || !send_copy(PortId::sgi, accounting_.counters.unicast_copies, send)) return false;
            job_.served_to = Ip(member).as<Ip6>();
            return true;
        });
    }

    /// `send` adds frames to the port's transmit buffer and returns the copy's bytes, or 0 when there are no buffers.
    template <class Send>
    bool send_copy(PortId port, Counter& copies, Send send) {
        const TxBuffer& tx_buffer = egress_.tx_buffer(port, priority_);
        const unsigned size_before = tx_buffer.size;
        const unsigned bytes = send();
        spend(tx_buffer.size - size_before, bytes);
        if (bytes != 0) count_copies(copies, 1);
        return bytes != 0;
    }

    /// Does once all that the unicast copies have in common, their checksums' share of it included.
    Stencil make_stencil(const Mac& gateway) {
        using Header = IpHeader<Address>;
        uint8_t* frame = copier_.stencil_frame();
        uint8_t* ip = frame + ethernet_bytes;
        const uint8_t* original = ip_of(job_.packet);
        std::memcpy(frame, frame_of(job_.packet), job_.packet->pkt_len);
        store(frame, Macs{gateway, snapshot_.sgi().mac});
        Header::set_traffic_class(ip, snapshot_.mark(priority_).applied_to(Header::traffic_class(original)));
        ip[Header::ttl_at] = fresh_ttl;
        if (!snapshot_.pools.application.empty()) {
            const Ip sender = source_of<Address>(original);
            const Ip shown = snapshot_.pools.to_application(sender).value_or(sender);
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
        if (!credit_.has_room()) return false;
        size_t count = std::min(members.size(), static_cast<size_t>(credit_.frames));
        if (static_cast<int64_t>(count * stencil.bytes) > credit_.bytes) {
            count = static_cast<size_t>(credit_.bytes - 1) / stencil.bytes + 1;
        }
        const size_t bytes =
            copier_.stamp(turn_, stencil, members.first(count), priority_, TxBuffer::copy_of(ip_of(job_.packet)));
        if (bytes == 0) return false;
        spend(count, bytes);
        count_copies(accounting_.counters.unicast_copies, count);
        job_.served_to = Ip(members[count - 1]).as<Ip6>();
        return count == members.size();
    }

    void spend(size_t frames, size_t bytes) {
        credit_.frames -= static_cast<int>(frames);
        credit_.bytes -= static_cast<int64_t>(bytes);
        job_.bytes_sent += static_cast<uint32_t>(bytes);
    }
    void count_copies(Counter& copies, size_t count) {
        copies += count;
        accounting_.of_group(group_->tag).out += count;
        job_.started = true;
    }

    /// Notes that some of the copies cannot be made. The last such loss is left to `finish`.
    void lose_branch(Drop why) {
        if (job_.lost) accounting_.drop_branch(turn_, job_.packet, *job_.lost, priority_);
        job_.lost = why;
    }
    /// Counts the packet as forwarded if any copy was made, and as one drop if none was.
    bool finish(Drop otherwise) {
        if (!job_.started) return give_up(job_.lost.value_or(otherwise));
        if (job_.lost) accounting_.drop_branch(turn_, job_.packet, *job_.lost, priority_);
        accounting_.counters.forwarded += 1;
        free_packet(job_.packet);
        return true;
    }
    bool give_up(Drop why) {
        credit_.frames--;
        accounting_.drop(turn_, job_.packet, why, priority_);
        return true;
    }

    const Turn& turn_;
    const Snapshot& snapshot_;
    Job& job_;
    Priority priority_;
    Credit& credit_;
    Egress& egress_;
    Copier& copier_;
    Accounting& accounting_;
    const std::optional<Mac>& gateway_;
    const table::Group* group_ = nullptr;
};

}  // namespace

int replicate(const Turn& turn, PortId port, Priority priority, int frames, Egress& egress, Copier& copier,
              Accounting& accounting) {
    const int used = egress.dequeue(turn, port, priority, frames, [&](Job& job, Credit& credit) {
        return is_v4(ip_of(job.packet))
                   ? Replication<Ip4>(turn, job, priority, credit, egress, copier, accounting).run()
                   : Replication<Ip6>(turn, job, priority, credit, egress, copier, accounting).run();
    });
    if (used != 0) accounting.timer.finished(Stage::replicate);
    return used;
}

}  // namespace iops

#include "control/peers/diameter/rx.hpp"

#include "control/peers/diameter/library.hpp"

namespace iops::diameter {
namespace {

constexpr uint32_t rx_application = 16777236;
/// Rel8, MCPTT and MCPTT-Preemption (TS 29.214 5.4.1).
constexpr uint32_t rx_features = 1U | 1U << 17 | 1U << 21;
/// Values of Specific-Action.
constexpr uint32_t bearer_released = 4, allocation_failed = 9;

Avp address_avp(const Ip& address) {
    Bytes value = address.is_v4() ? Bytes() : Bytes{0, 128};  // reserved, and the prefix's length (RFC 3162 2.3)
    append(value, address.bytes());
    return {address.is_v4() ? avp::framed_ip_address : avp::framed_ipv6_prefix, value};
}

Avp media_avp(const BearerConfig& config, const Ip& address, Priority priority) {
    constexpr uint32_t audio = 0, enabled = 2;
    const auto rate = static_cast<uint32_t>(config.user_bit_rate);
    std::vector<Avp> members{{avp::media_component_number, 1U}};
    uint32_t number = 0;
    for (const uint16_t port : config.user_ports) {
        const auto [down, up] = flow_filters(address, port);
        members.push_back(
            Avp::group(avp::media_sub_component,
                       {{avp::flow_number, ++number}, {avp::flow_description, down}, {avp::flow_description, up}}));
    }
    const auto [capability, vulnerability] = preemption_avps(priority != Priority::normal);
    members.insert(members.end(), {{avp::media_type, audio},
                                   {avp::max_bandwidth_ul, rate},
                                   {avp::max_bandwidth_dl, rate},
                                   {avp::flow_status, enabled},
                                   capability,
                                   vulnerability});
    return Avp::group(avp::media_component, members);
}

}  // namespace

Rx::Rx(const BearerConfig& config, const DiameterPeer& pcrf, Node& node)
    : config_(config),
      node_(node),
      link_(node.add({.peer = pcrf,
                      .title = "the PCRF",
                      .application = rx_application,
                      .commands = {abort_session_command, reauth_command},
                      .in_answers = {},
                      .on_request = std::bind_front(&Rx::on_request, this),
                      .on_change = [this] { on_link_change(); }})) {}

void Rx::on_link_change() {
    contact_.ready = link_.open;
    contact_.problem = link_.problem;
    if (link_.open) on_doubt();
}

void Rx::authorise(const Ip& address, const PolicySession& session, Priority priority, Done done) {
    std::vector<Avp> avps{media_avp(config_, address, priority),
                          {avp::specific_action, bearer_released},
                          {avp::specific_action, allocation_failed},
                          {avp::mcptt_identifier, "mcpttp"},
                          features_avp(rx_features),
                          {avp::reservation_priority, reservation_priority(config_, priority)},
                          address_avp(address)};
    node_.send(link_, aa_command, session.key, std::move(avps), [done = std::move(done)](const Answer& answer) {
        using Result = Reply::Result;
        if (answer.is_success()) return done({});
        done({answer.result == unknown_session ? Result::gone
              : answer.result == 0             ? Result::unknown
                                               : Result::refused,
              answer.cause});
    });
}

void Rx::end(const PolicySession& session, bool aborted, Done done) {
    constexpr uint32_t logout = 1, administrative = 4;
    node_.send(link_, end_session_command, session.key, {{avp::termination_cause, aborted ? administrative : logout}},
               [done = std::move(done)](const Answer& answer) {
                   // 3xxx and 4xxx are passing faults (RFC 6733 7.1). With any other answer the session is over.
                   const bool is_over = answer.is_success() || answer.result >= 5000;
                   done({is_over ? Reply::Result::done : Reply::Result::unknown, answer.cause});
               });
}

uint32_t Rx::on_request(uint32_t command, const Avp& request) {
    const auto tells_of_loss = [](const Avp& each) {
        const uint64_t action = each.is(avp::specific_action) ? from_big_endian(each.data) : 0;
        return action == bearer_released || action == allocation_failed;
    };
    const bool is_lost = command == abort_session_command || std::ranges::any_of(request.members, tells_of_loss);
    const bool is_known =
        on_news(text_in(request.get(avp::session_id).data), is_lost ? "the PCRF has ended its bearer" : "");
    return is_known ? success : unknown_session;
}

}  // namespace iops::diameter

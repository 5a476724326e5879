#include "control/peers/diameter/mb2c.hpp"

#include "common/log.hpp"
#include "common/text.hpp"
#include "control/peers/diameter/library.hpp"

namespace iops::diameter {
namespace {

constexpr uint32_t mb2c_application = 16777335;
constexpr uint32_t no_state_maintained = 1, heartbeat_feature = 1;
enum Indication : uint32_t { start_bearer, stop_bearer, update_bearer };
constexpr uint32_t activation_ongoing = 1U << 13;
constexpr size_t tmgi_bytes = 6, flow_bytes = 2;

/// The meanings of a result's bits, from bit 1 on. Bit 0 is success.
constexpr std::array bearer_faults{"authorization rejected", "resources exceeded",       "unknown TMGI",
                                   "TMGI not in use",        "overlapping service area", "unknown flow",
                                   "QoS rejected",           "unknown service area",     "service area rejected",
                                   "start time rejected",    "invalid AVP combination",  "system error"};
constexpr std::array allocation_faults{"authorization rejected", "resources exceeded", "unknown TMGI",
                                       "too many TMGIs"};
constexpr std::array deallocation_faults{"authorization rejected", "unknown TMGI"};

/// A result may be left out on success. True if it is one.
bool read_result(const Avp& response, const Code& code, std::span<const char* const> faults, Reply& reply) {
    const uint32_t bits = response.number(code).value_or(1);
    reply.pending = code.code == avp::bearer_result.code && (bits & activation_ongoing) != 0;
    if ((bits & 1U) != 0 || (reply.pending && bits == activation_ongoing)) return true;
    std::vector<std::string> named;
    for (size_t i = 0; i < faults.size(); i++) {
        if ((bits >> (i + 1) & 1U) != 0) named.emplace_back(faults[i]);
    }
    const bool gone = has(named, "unknown TMGI") || has(named, "TMGI not in use") || has(named, "unknown flow");
    reply.result = gone ? Reply::Result::gone : Reply::Result::refused;
    reply.cause = "the BM-SC refused: " + (named.empty() ? fmt::format("result {:#x}", bits) : join(named, ", "));
    return false;
}

void read_allocation(const Avp& answer, Reply& reply) {
    constexpr Nanos day = 86400 * second;
    const Avp& response = answer.get(avp::allocation_response);
    if (!read_result(response, avp::allocation_result, allocation_faults, reply)) return;
    reply.tmgi = to_hex(response.bytes(avp::tmgi, tmgi_bytes));
    // Seconds in 17 bits, then days in 7. None at all means that it does not expire.
    const auto duration = static_cast<Nanos>(response.find(avp::session_duration) != nullptr
                                                 ? from_big_endian(response.bytes(avp::session_duration, 3))
                                                 : 0);
    reply.renew_after = (duration == 0 ? day : duration / 128 * second + duration % 128 * day) / 2;
}

void read_bearer_result(const Avp& answer, Reply& reply) {
    if (const Avp* response = answer.find(avp::bearer_response))
        read_result(*response, avp::bearer_result, bearer_faults, reply);
}

/// A flow identifier is unique only within its TMGI.
std::string handle_for(const std::string& tmgi, const Avp& with_flow) {
    return tmgi + to_hex(with_flow.bytes(avp::flow_identifier, flow_bytes));
}

Endpoint endpoint_in(const Avp& response) {
    const Bytes& value = response.get(avp::bmsc_address).data;  // two bytes of family come first (RFC 6733 4.3.1)
    const std::optional<Ip> address = value.size() > 2 ? Ip::from_bytes(std::span(value).subspan(2)) : std::nullopt;
    const uint64_t port = from_big_endian(response.bytes(avp::bmsc_port, 4));
    if (!address || address->is_unspecified() || port == 0 || port > UINT16_MAX)
        throw Error("its BMSC-Address and BMSC-Port are no endpoint");
    return {*address, static_cast<uint16_t>(port)};
}

Avp tmgi_avp(const Allocation& held) {
    return {avp::tmgi, from_hex(held.tmgi)};
}

Avp flow_avp(const Allocation& held) {
    return {avp::flow_identifier, from_hex(held.handle.substr(held.tmgi.size()))};
}

Avp area_avp(const Wish& wish) {
    Bytes value = big_endian(wish.areas.size() - 1, 1);
    for (const uint32_t code : wish.areas) append(value, big_endian(code, 2));
    return {avp::service_area, value};
}

std::vector<Avp> for_answers(std::vector<Avp> avps) {
    avps.emplace_back(avp::auth_application_id, mb2c_application);
    return avps;
}

std::vector<News> news_in(const Avp& notification) {
    constexpr uint32_t terminated = 1, activated = 2, activation_failed = 8;
    std::vector<News> found;
    for (const Avp& each : notification.members) {
        for (const Avp& tmgi : each.members) {
            if (each.is(avp::tmgi_expiry) && tmgi.is(avp::tmgi) && !tmgi.data.empty())
                found.push_back(
                    {News::Kind::expired, to_hex(tmgi.data), "", "the BM-SC says that its TMGI has expired"});
        }
        if (!each.is(avp::event_notification)) continue;
        const std::string tmgi = to_hex(each.bytes(avp::tmgi, tmgi_bytes));
        const std::string handle = handle_for(tmgi, each);
        const uint64_t bits = from_big_endian(each.bytes(avp::bearer_event, 4));
        if ((bits & terminated) != 0) {
            found.push_back({News::Kind::ended, tmgi, handle, "the BM-SC has ended it"});
        } else if ((bits & activation_failed) != 0) {
            found.push_back({News::Kind::failed, tmgi, handle, "the BM-SC could not activate it"});
        } else if ((bits & activated) != 0) {
            found.push_back({News::Kind::running, tmgi, handle});
        }
    }
    return found;
}

}  // namespace

Mb2c::Mb2c(const BearerConfig& config, const DiameterPeer& bmsc, Node& node, uint32_t restart_counter)
    : config_(config),
      node_(node),
      in_every_message_{{avp::auth_session_state, no_state_maintained},
                        {avp::restart_counter, restart_counter},
                        features_avp(heartbeat_feature)},
      link_(node.add({.peer = bmsc,
                      .title = "the BM-SC",
                      .application = mb2c_application,
                      .commands = {gcs_notification_command},
                      .in_answers = for_answers(in_every_message_),
                      .on_request = [this](uint32_t, const Avp& request) { return on_notification(request), success; },
                      .on_change = [this] { on_link_change(); }})) {}

/// A new connection is ready once a heartbeat has shown whether the BM-SC has restarted.
void Mb2c::on_link_change() {
    if (!link_.open) return set_problem(link_.problem);
    heartbeat_at_ = 0;
    tick();
}

void Mb2c::tick() {
    if (!link_.open || monotonic_now() < heartbeat_at_) return;
    heartbeat_at_ = INT64_MAX;
    // A BM-SC that knows no heartbeats refuses them, which shows just as well that it is there.
    send({}, [this](const Answer& answer) {
        heartbeat_at_ = monotonic_now() + config_.heartbeat;
        if (link_.open && answer.result == 0 && answer.cause != contact_.problem)
            log::warning("a heartbeat failed: {}", answer.cause);
        if (link_.open) set_problem(answer.result == 0 ? answer.cause : "");
    });
}

void Mb2c::set_problem(const std::string& problem) {
    contact_.ready = problem.empty();
    contact_.problem = problem;
    on_contact();
}

void Mb2c::read_restart_counter(const Avp& message) {
    const Avp* counter = message.find(avp::restart_counter);
    if (counter == nullptr || counter->data.size() != 4) return;
    const std::optional<uint32_t> epoch = message.number(avp::restart_counter);
    if (std::exchange(contact_.epoch, epoch) != epoch) on_contact();
}

void Mb2c::on_notification(const Avp& request) {
    const std::vector<News> all = news_in(request);
    read_restart_counter(request);
    for (const News& news : all) on_news(news);
}

void Mb2c::send(std::vector<Avp> avps, Node::Done done) {
    avps.insert(avps.begin(), in_every_message_.begin(), in_every_message_.end());
    node_.send(link_, gcs_action_command, node_.new_session(), std::move(avps),
               [this, done = std::move(done)](const Answer& answer) {
                   read_restart_counter(answer.message);
                   done(answer);
               });
}

void Mb2c::ask(Avp request, Read read, Done done) {
    send({std::move(request)}, [read = std::move(read), done = std::move(done)](const Answer& answer) {
        Reply reply{.cause = answer.cause};
        if (!answer.is_success()) reply.result = answer.result == 0 ? Reply::Result::unknown : Reply::Result::refused;
        try {
            if (answer.is_success()) read(answer.message, reply);
        } catch (const Error& error) {
            reply.result = Reply::Result::unknown;
            reply.cause = fmt::format("the answer of the BM-SC is nonsense: {}", error.what());
        }
        done(reply);
    });
}

Avp Mb2c::qos_for(const Wish& wish) const {
    const auto [capability, vulnerability] = preemption_avps(wish.priority != Priority::normal);
    const auto rate = static_cast<uint32_t>(wish.rate);
    return Avp::group(
        avp::qos_information,
        {{avp::qci, config_.qci},
         {avp::max_bandwidth_dl, rate},
         {avp::guaranteed_bitrate_dl, rate},
         Avp::group(avp::arp, {{avp::priority_level, config_.arp[index(wish.priority)]}, capability, vulnerability})});
}

void Mb2c::allocate(Done done) {
    ask(Avp::group(avp::allocation_request, {{avp::tmgi_number, 1U}}), read_allocation, std::move(done));
}

void Mb2c::renew(const Allocation& held, Done done) {
    ask(Avp::group(avp::allocation_request, {{avp::tmgi_number, 0U}, tmgi_avp(held)}), read_allocation,
        std::move(done));
}

void Mb2c::free(const Allocation& held, Done done) {
    const auto read = [](const Avp& answer, Reply& reply) {
        if (const Avp* response = answer.find(avp::deallocation_response))
            read_result(*response, avp::deallocation_result, deallocation_faults, reply);
    };
    ask(Avp::group(avp::deallocation_request, {tmgi_avp(held)}), read, std::move(done));
}

void Mb2c::start(const Allocation& held, const Wish& wish, Done done) {
    const auto read = [tmgi = held.tmgi](const Avp& answer, Reply& reply) {
        const Avp& response = answer.get(avp::bearer_response);
        if (!read_result(response, avp::bearer_result, bearer_faults, reply)) return;
        if (response.find(avp::tmgi) != nullptr && to_hex(response.get(avp::tmgi).data) != tmgi)
            throw Error("it is about another TMGI");
        reply.handle = handle_for(tmgi, response);
        reply.to = endpoint_in(response);
        if (response.number(avp::mb2u_security).value_or(0) == 0) return;
        reply.result = Reply::Result::unknown;  // so that it is given back
        reply.cause = "the BM-SC wants MB2-U to be encrypted, which we cannot do";
    };
    ask(Avp::group(avp::bearer_request,
                   {{avp::start_stop, start_bearer}, tmgi_avp(held), qos_for(wish), area_avp(wish)}),
        read, std::move(done));
}

void Mb2c::update(const Allocation& held, const Wish& wish, Done done) {
    ask(Avp::group(avp::bearer_request,
                   {{avp::start_stop, update_bearer}, tmgi_avp(held), flow_avp(held), qos_for(wish), area_avp(wish)}),
        read_bearer_result, std::move(done));
}

void Mb2c::stop(const Allocation& held, Done done) {
    ask(Avp::group(avp::bearer_request, {{avp::start_stop, stop_bearer}, tmgi_avp(held), flow_avp(held)}),
        read_bearer_result, std::move(done));
}

}  // namespace iops::diameter

// Diameter AVPs as plain values, and those that MB2-C and Rx use.
#pragma once

#include <array>
#include <optional>

#include "common/bytes.hpp"
#include "common/error.hpp"

namespace iops::diameter {

inline constexpr uint32_t tgpp = 10415, etsi = 13019;
inline constexpr uint32_t success = 2001, unknown_session = 5002, invalid_value = 5004, missing_avp = 5005;

struct Code {
    enum Flags : uint8_t { mandatory = 0, optional = 1, grouped = 2 };

    uint32_t code;
    uint32_t vendor;
    const char* name;
    uint8_t flags = mandatory;
};

/// freeDiameter knows these (RFC 6733).
namespace avp {
inline constexpr Code auth_application_id{258, 0, "Auth-Application-Id"}, session_id{263, 0, "Session-Id"},
    vendor_id{266, 0, "Vendor-Id"}, reauth_type{285, 0, "Re-Auth-Request-Type"}, result_code{268, 0, "Result-Code"},
    auth_session_state{277, 0, "Auth-Session-State"}, error_message{281, 0, "Error-Message"},
    destination_realm{283, 0, "Destination-Realm"}, destination_host{293, 0, "Destination-Host"},
    termination_cause{295, 0, "Termination-Cause"}, experimental_result{297, 0, "Experimental-Result"},
    experimental_result_code{298, 0, "Experimental-Result-Code"};
}  // namespace avp

#define IOPS_AVPS(AVP)                                                                       \
    AVP(framed_ip_address, 8, 0, "Framed-IP-Address")                                        \
    AVP(framed_ipv6_prefix, 97, 0, "Framed-IPv6-Prefix")                                     \
    AVP(reservation_priority, 458, etsi, "Reservation-Priority", Code::optional)             \
    AVP(flow_description, 507, tgpp, "Flow-Description")                                     \
    AVP(flow_number, 509, tgpp, "Flow-Number")                                               \
    AVP(flow_status, 511, tgpp, "Flow-Status")                                               \
    AVP(specific_action, 513, tgpp, "Specific-Action")                                       \
    AVP(max_bandwidth_dl, 515, tgpp, "Max-Requested-Bandwidth-DL")                           \
    AVP(max_bandwidth_ul, 516, tgpp, "Max-Requested-Bandwidth-UL")                           \
    AVP(media_component, 517, tgpp, "Media-Component-Description", Code::grouped)            \
    AVP(media_component_number, 518, tgpp, "Media-Component-Number")                         \
    AVP(media_sub_component, 519, tgpp, "Media-Sub-Component", Code::grouped)                \
    AVP(media_type, 520, tgpp, "Media-Type")                                                 \
    AVP(mcptt_identifier, 547, tgpp, "MCPTT-Identifier", Code::optional)                     \
    AVP(supported_features, 628, tgpp, "Supported-Features", Code::grouped | Code::optional) \
    AVP(feature_list_id, 629, tgpp, "Feature-List-ID", Code::optional)                       \
    AVP(feature_list, 630, tgpp, "Feature-List", Code::optional)                             \
    AVP(tmgi, 900, tgpp, "TMGI")                                                             \
    AVP(start_stop, 902, tgpp, "MBMS-StartStop-Indication")                                  \
    AVP(service_area, 903, tgpp, "MBMS-Service-Area")                                        \
    AVP(session_duration, 904, tgpp, "MBMS-Session-Duration")                                \
    AVP(flow_identifier, 920, tgpp, "MBMS-Flow-Identifier", Code::optional)                  \
    AVP(restart_counter, 932, tgpp, "Restart-Counter", Code::optional)                       \
    AVP(qos_information, 1016, tgpp, "QoS-Information", Code::grouped)                       \
    AVP(guaranteed_bitrate_dl, 1025, tgpp, "Guaranteed-Bitrate-DL")                          \
    AVP(qci, 1028, tgpp, "QoS-Class-Identifier")                                             \
    AVP(arp, 1034, tgpp, "Allocation-Retention-Priority", Code::grouped | Code::optional)    \
    AVP(priority_level, 1046, tgpp, "Priority-Level", Code::optional)                        \
    AVP(preemption_capability, 1047, tgpp, "Pre-emption-Capability", Code::optional)         \
    AVP(preemption_vulnerability, 1048, tgpp, "Pre-emption-Vulnerability", Code::optional)   \
    AVP(bmsc_address, 3500, tgpp, "BMSC-Address")                                            \
    AVP(bmsc_port, 3501, tgpp, "BMSC-Port")                                                  \
    AVP(bearer_event, 3502, tgpp, "MBMS-Bearer-Event")                                       \
    AVP(event_notification, 3503, tgpp, "MBMS-Bearer-Event-Notification", Code::grouped)     \
    AVP(bearer_request, 3504, tgpp, "MBMS-Bearer-Request", Code::grouped)                    \
    AVP(bearer_response, 3505, tgpp, "MBMS-Bearer-Response", Code::grouped)                  \
    AVP(bearer_result, 3506, tgpp, "MBMS-Bearer-Result")                                     \
    AVP(allocation_request, 3509, tgpp, "TMGI-Allocation-Request", Code::grouped)            \
    AVP(allocation_response, 3510, tgpp, "TMGI-Allocation-Response", Code::grouped)          \
    AVP(allocation_result, 3511, tgpp, "TMGI-Allocation-Result")                             \
    AVP(deallocation_request, 3512, tgpp, "TMGI-Deallocation-Request", Code::grouped)        \
    AVP(deallocation_response, 3513, tgpp, "TMGI-Deallocation-Response", Code::grouped)      \
    AVP(deallocation_result, 3514, tgpp, "TMGI-Deallocation-Result")                         \
    AVP(tmgi_expiry, 3515, tgpp, "TMGI-Expiry", Code::grouped)                               \
    AVP(tmgi_number, 3516, tgpp, "TMGI-Number")                                              \
    AVP(mb2u_security, 3517, tgpp, "MB2U-Security")

namespace avp {
#define IOPS_AVP_CODE(name, ...) inline constexpr Code name{__VA_ARGS__};
IOPS_AVPS(IOPS_AVP_CODE)
#undef IOPS_AVP_CODE
}  // namespace avp

/// Those that we add to freeDiameter's dictionary.
#define IOPS_AVP_NAME(name, ...) avp::name,
inline constexpr std::array added_avps{IOPS_AVPS(IOPS_AVP_NAME)};
#undef IOPS_AVP_NAME
#undef IOPS_AVPS

/// One AVP, or a whole message, whose AVPs are its members. The getters throw an Error that names what is wrong.
struct Avp {
    Avp() = default;
    Avp(const Code& of, Bytes value) : code(of.code), vendor(of.vendor), data(std::move(value)) {}
    Avp(const Code& of, std::string_view text) : Avp(of, bytes_of(text)) {}
    Avp(const Code& of, uint32_t value) : Avp(of, big_endian(value, 4)) {}
    static Avp group(const Code& of, std::vector<Avp> members) {
        Avp whole(of, Bytes());
        whole.members = std::move(members);
        return whole;
    }

    [[nodiscard]] bool is(const Code& of) const { return code == of.code && vendor == of.vendor; }
    [[nodiscard]] const Avp* find(const Code& of) const {
        const auto found = std::find_if(members.begin(), members.end(), [&](const Avp& each) { return each.is(of); });
        return found != members.end() ? &*found : nullptr;
    }
    [[nodiscard]] const Avp& get(const Code& of) const {
        if (const Avp* found = find(of)) return *found;
        throw Error(Fault::not_found, "it has no {}", of.name);
    }
    [[nodiscard]] const Bytes& bytes(const Code& of, size_t size) const {
        const Bytes& value = get(of).data;
        if (value.size() != size) throw Error("its {} has {} bytes, not {}", of.name, value.size(), size);
        return value;
    }
    [[nodiscard]] std::optional<uint32_t> number(const Code& of) const {
        if (find(of) == nullptr) return std::nullopt;
        return static_cast<uint32_t>(from_big_endian(bytes(of, 4)));
    }

    uint32_t code = 0;
    uint32_t vendor = 0;
    Bytes data;
    std::vector<Avp> members;
};

/// The first list of an application's features (TS 29.229 7.2).
inline Avp features_avp(uint32_t bits) {
    return Avp::group(avp::supported_features,
                      {{avp::vendor_id, tgpp}, {avp::feature_list_id, 1U}, {avp::feature_list, bits}});
}

/// A raised class may take another bearer's place, and cannot lose its own.
inline std::pair<Avp, Avp> preemption_avps(bool raised) {
    constexpr uint32_t enabled = 0, disabled = 1;
    return {{avp::preemption_capability, raised ? enabled : disabled},
            {avp::preemption_vulnerability, raised ? disabled : enabled}};
}

}  // namespace iops::diameter

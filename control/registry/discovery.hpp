// The IOPS discovery procedure (TS 23.180 10.2.3) as commands to the registry. It knows no protocol.
#pragma once

#include "common/error.hpp"
#include "control/registry/registry.hpp"

namespace iops {

/// The elements of table 10.2.2.3-1.
struct DiscoveryRequest {
    struct GroupClaim {
        std::string id;
        std::optional<Ip> address;
        bool has_bad_address = false;  ///< it gave one that is no IP address
    };

    std::string user;
    Service service = Service::any;
    std::vector<Ip> addresses;
    std::vector<GroupClaim> groups;
    std::optional<bool> available;
    std::vector<std::string> shared_with;
    Priority priority = Priority::normal;
};

/// What the protocol knows about the request besides its content.
struct Requester {
    std::string account;  ///< authenticated
    Ip source;
    std::string contact;
    uint32_t periodicity;
    std::string target{};  ///< these two as in Discovery
    std::vector<std::string> path{};
};

/// What became of one of the groups that a request named.
struct GroupStatus {
    std::string id;
    std::string reason{};         ///< empty: the user is a member
    std::optional<Ip> address{};  ///< the group's own, if the request had another
};

/// A request that makes a user discovered, or renews, changes or ends that.
struct Publication {
    std::optional<DiscoveryRequest> request;  ///< nothing: it only renews or ends
    std::string match;                        ///< the tag of the state that it follows, if it names one
    Requester from;                           ///< a periodicity of 0 ends it
    std::string new_tag;
    uint32_t renewal = 0;  ///< random, and not 0
};

struct Published {
    std::string user{};
    std::string tag{};
    std::vector<GroupStatus> groups{};
    /// Even then the user has given up its former addresses, and the holders of its new ones have been asked.
    std::optional<Error> refusal{};
    uint32_t retry_seconds = 0;
};

/// A listening status report, or a UE session join notification (TS 23.289 7.3.2.2, 7.3.2.10).
struct ListeningReport {
    bool is_lte = true;  ///< an LTE bearer and a 5G session may have the same TMGI
    bool listening = false;
    std::vector<std::string> tmgis;
    bool is_join = false;
};

/// A user who misses its periodicity is prompted, and has this much longer to answer (10.2.3 NOTE 3).
Nanos grace_for(uint32_t periodicity);

Published publish(Registry& registry, const Publication& publication);
/// Discovers a softphone's user at the request's source, or with a periodicity of 0 ends that. Throws Error.
void register_softphone(Registry& registry, const std::string& user, const Requester& from, const std::string& new_tag);
/// Moves the users between unicast and the bearers. Throws Fault::not_found if they listen to none that exists.
void report_listening(Registry& registry, const std::vector<std::string>& users, const ListeningReport& report);
/// For a handset that has started afresh.
void stop_listening(Registry& registry, const Account& account);
/// Throws unless the account may use IOPS as that user.
void require_own_id(const Account& account, const std::string& user);

}  // namespace iops

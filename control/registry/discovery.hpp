// The IOPS discovery procedure (TS 23.180 10.2.3) as commands to the registry. It knows no protocol.
#pragma once

#include "control/registry/registry.hpp"

namespace iops {

/// The elements of table 10.2.2.3-1.
struct DiscoveryRequest {
    struct GroupClaim {
        std::string id;
        std::optional<Ip> address;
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

/// Makes the user discovered, or throws an Error with the reason. Returns the tag of its state: `new_tag`, or the
/// old one if nothing but the deadline changed.
std::string discover(Registry& registry, const DiscoveryRequest& request, const Requester& from,
                     const std::string& new_tag);
/// The account's user whose state has that tag. Throws Fault::not_found.
const User& user_with_tag(const Registry& registry, const std::string& account, const std::string& tag);
/// A periodic request that changes nothing.
void renew_discovery(Registry& registry, const User& user, const Requester& from);
/// Moves the users between unicast and the bearers. Throws Fault::not_found if they listen to none that exists.
void report_listening(Registry& registry, const std::vector<std::string>& users, const ListeningReport& report);
/// Throws unless the account may use IOPS as that user.
void require_own_id(const Account& account, const std::string& user);

}  // namespace iops

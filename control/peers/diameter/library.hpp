// freeDiameter's dictionary and messages, in terms of Avp.
#pragma once

#include "control/peers/diameter/avp.hpp"

struct dict_object;
struct msg;

namespace iops::diameter {

inline constexpr uint32_t reauth_command = 258, aa_command = 265, abort_session_command = 274,
                          end_session_command = 275, gcs_action_command = 8388662, gcs_notification_command = 8388663;

/// Throws an Error for a result of freeDiameter's that is not 0.
void require(int result, std::string_view what);

/// Adds our commands and AVPs. Other than groups they are all octet strings, so their lengths are ours to judge.
void extend_dictionary();
/// Also has it offered in the capabilities exchange.
dict_object* add_application(uint32_t id);

/// Its first AVP is the Session-Id, and the origin's follow.
msg* new_request(uint32_t application, uint32_t command, const std::string& session);
void add_avps(void* parent, const std::vector<Avp>& avps);
Avp read_avps(void* parent);

/// For a message that has just arrived. freeDiameter 1.2 drops an answer that has a mandatory AVP which it does not
/// know, and aborts the process if that or a malformed one comes before the Result-Code. So this makes every AVP
/// optional, and removes those that cannot be parsed.
void make_parsable(msg* message);

}  // namespace iops::diameter

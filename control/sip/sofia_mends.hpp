// Works round the faults of Sofia-SIP 1.12 that would hurt a site.
#pragma once

namespace iops::sip {

/// Call it before Sofia starts a timer.
void mend_sofia();

}  // namespace iops::sip

// freeDiameter's headers, which must come in this order.
#pragma once

#include <freeDiameter/freeDiameter-host.h>
// A comment keeps clang-format from sorting them.
#include <freeDiameter/libfdcore.h>

// The few things that the store and the incident log both need of SQLite.
#pragma once

#include <sqlite3.h>

#include <string_view>

#include "common/handle.hpp"

namespace iops {

using Database = Handle<sqlite3, sqlite3_close>;
using Statement = Handle<sqlite3_stmt, sqlite3_finalize>;

inline std::string_view column_text(sqlite3_stmt* statement, int column) {
    const auto* text = reinterpret_cast<const char*>(sqlite3_column_text(statement, column));
    return {text != nullptr ? text : "", static_cast<size_t>(sqlite3_column_bytes(statement, column))};
}

/// The text has to stay until the statement has run.
inline void bind_text(sqlite3_stmt* statement, int position, std::string_view text) {
    sqlite3_bind_text(statement, position, text.data(), static_cast<int>(text.size()), SQLITE_STATIC);
}

}  // namespace iops

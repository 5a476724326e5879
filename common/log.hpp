// The daemons' log, on standard error. Never called for a packet.
#pragma once

#include <fmt/core.h>

#include <string>
#include <utility>

namespace iops::log {

enum class Level { info, warning, error };
void write(Level level, const std::string& message);
/// A program's last words.
void fatal(std::string_view program, const std::string& message);
/// Whether standard error is systemd's journal. Lines there carry their level for it, and no time.
bool is_journal();

template <class... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
    write(Level::info, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
    write(Level::warning, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void error(fmt::format_string<Args...> format, Args&&... args) {
    write(Level::error, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace iops::log

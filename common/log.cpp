#include "common/log.hpp"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include <array>

#include "common/text.hpp"

namespace iops::log {

bool is_journal() {
    static const bool is_so = [] {
        const char* stream = getenv("JOURNAL_STREAM");  // see systemd.exec(5)
        struct stat ours {};
        return stream != nullptr && fstat(STDERR_FILENO, &ours) == 0 &&
               stream == fmt::format("{}:{}", ours.st_dev, ours.st_ino);
    }();
    return is_so;
}

void write(Level level, const std::string& message) {
    static spdlog::logger logger = [] {
        spdlog::logger made("iops", std::make_shared<spdlog::sinks::stderr_sink_mt>());
        made.set_pattern(is_journal() ? "%v" : "%H:%M:%S.%e %l: %v");
        return made;
    }();
    constexpr std::array levels{spdlog::level::info, spdlog::level::warn, spdlog::level::err};
    constexpr std::array priorities{LOG_INFO, LOG_WARNING, LOG_ERR};
    const auto at = static_cast<size_t>(level);
    const std::string line = (is_journal() ? fmt::format("<{}>", priorities[at]) : "") + printable(message);
    logger.log(levels[at], spdlog::string_view_t(line));
}

void fatal(std::string_view program, const std::string& message) {
    is_journal() ? write(Level::error, message) : fmt::print(stderr, "{}: {}\n", program, printable(message));
}

}  // namespace iops::log

#include "common/log.hpp"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>

#include "common/text.hpp"

namespace iops::log {

void write(Level level, const std::string& message) {
    static spdlog::logger logger = [] {
        spdlog::logger made("iops", std::make_shared<spdlog::sinks::stderr_sink_mt>());
        made.set_pattern("%H:%M:%S.%e %l: %v");
        return made;
    }();
    constexpr std::array levels{spdlog::level::info, spdlog::level::warn, spdlog::level::err};
    logger.log(levels[static_cast<size_t>(level)], spdlog::string_view_t(printable(message)));
}

}  // namespace iops::log

// The one exception type. Its text is for the user: it names the cause and, where it can, the cure.
#pragma once

#include <fmt/core.h>

#include <cerrno>
#include <stdexcept>
#include <system_error>
#include <utility>

namespace iops {

/// The kinds of error, numbered as the control socket reports them.
enum class Fault : int {
    parse = -32700,
    request = -32600,
    method = -32601,
    invalid = -32602,
    internal = -32603,
    not_found = 1,
    conflict = 2,
    limit = 3,
    storage = 4,
    unavailable = 5,
    forbidden = 6,
};

class Error : public std::runtime_error {
public:
    template <class... Args>
    Error(Fault fault, fmt::format_string<Args...> format, Args&&... args)
        : std::runtime_error(fmt::format(format, std::forward<Args>(args)...)), fault_(fault) {}
    template <class... Args>
    explicit Error(fmt::format_string<Args...> format, Args&&... args)
        : Error(Fault::invalid, format, std::forward<Args>(args)...) {}

    [[nodiscard]] Fault fault() const { return fault_; }

private:
    Fault fault_;
};

inline std::string errno_text(int code = errno) {
    return std::generic_category().message(code);
}

/// An Error that ends with the text of errno.
template <class... Args>
Error system_failure(fmt::format_string<Args...> format, Args&&... args) {
    const std::string cause = errno_text();
    return {Fault::unavailable, "{}: {}", fmt::format(format, std::forward<Args>(args)...), cause};
}

}  // namespace iops

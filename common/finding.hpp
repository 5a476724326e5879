// Something that is wrong with a site. `status`, `doctor`, `explain`, the metrics and the log all show the same ones.
#pragma once

#include <string>
#include <vector>

#include "common/json.hpp"

namespace iops {

/// The checks under which `status` can have a problem.
inline constexpr std::array status_checks{"configuration", "core",  "daemons", "filter", "gateway", "interface",
                                          "mtu",           "pools", "role",    "route",  "sip",     "table"};

struct Finding {
    bool stops_calls;   ///< a problem, which makes `status` fail. Otherwise it is a warning.
    std::string check;  ///< one word for what was looked at, and never a user's text
    std::string text;
    std::string fix;  ///< a shell command that mends it or shows more

    bool operator==(const Finding&) const = default;
};

class Findings : public std::vector<Finding> {
public:
    void problem(std::string check, std::string text, std::string fix) {
        push_back({true, std::move(check), std::move(text), std::move(fix)});
    }
    void warning(std::string check, std::string text, std::string fix) {
        push_back({false, std::move(check), std::move(text), std::move(fix)});
    }
    void add(const Findings& more) { insert(end(), more.begin(), more.end()); }

    [[nodiscard]] std::vector<std::string> problems() const { return texts(true); }
    [[nodiscard]] std::vector<std::string> warnings() const { return texts(false); }
    [[nodiscard]] Json to_json() const;
    static Findings from_json(const Json& list);
    /// Becomes `now`, and logs each finding that has come or gone.
    void log_changes(Findings now);

private:
    [[nodiscard]] std::vector<std::string> texts(bool stopping_calls) const;
};

}  // namespace iops

#include "common/finding.hpp"

#include <algorithm>

#include "common/log.hpp"

namespace iops {

std::vector<std::string> Findings::texts(bool stopping_calls) const {
    std::vector<std::string> found;
    for (const Finding& each : *this) {
        if (each.stops_calls == stopping_calls) found.push_back(each.text);
    }
    return found;
}

Json Findings::to_json() const {
    Json list = Json::array();
    for (const auto& [stops_calls, check, text, fix] : *this)
        list.push_back(
            {{"level", stops_calls ? "problem" : "advice"}, {"check", check}, {"finding", text}, {"fix", fix}});
    return list;
}

Findings Findings::from_json(const Json& list) {
    Findings found;
    for (const Json& each : list)
        found.push_back({each.at("level") == "problem", each.at("check"), each.at("finding"), each.at("fix")});
    return found;
}

void Findings::log_changes(Findings now) {
    for (const Finding& old : *this) {
        if (std::ranges::count(now, old) == 0) log::info("no longer so: {}", old.text);
    }
    for (const Finding& each : now) {
        if (std::ranges::count(*this, each) == 0)
            log::write(each.stops_calls ? log::Level::error : log::Level::warning, each.text);
    }
    *this = std::move(now);
}

}  // namespace iops

#include "common/rates.hpp"

#include <cmath>

namespace iops {

double growth(const Json& before, const Json& after) {
    return after.get<double>() - (before.is_number() && before <= after ? before.get<double>() : 0);
}

Json rates_between(const Json& before, const Json& after, Nanos time) {
    const double seconds = static_cast<double>(time) / second;
    const auto grown = [&](const std::string& path) {
        const Json::json_pointer at(path);
        return growth(before.contains(at) ? before[at] : Json(), after[at]);
    };
    const auto rate = [&](const std::string& path) { return std::llround(grown(path) / seconds); };
    Json view = {{"received", rate("/received")}, {"sent", 0}, {"drops", Json::object()}};
    for (const auto& [port, counters] : after["ports"].items()) {
        view["sent"] = view["sent"].get<int64_t>() + rate("/ports/" + port + "/sent");
        view["nic_drops"] = view.value("nic_drops", int64_t{0}) + rate("/ports/" + port + "/nic_drops");
    }
    for (const auto& [name, counters] : after["classes"].items()) {
        const std::string path = "/classes/" + name;
        const double served = std::max(grown(path + "/packets") - grown(path + "/dropped"), 1.0);
        view["classes"][name] = {{"packets", rate(path + "/packets")},
                                 {"dropped", rate(path + "/dropped")},
                                 {"queued", counters["queued"]},
                                 {"delay_us", std::llround(grown(path + "/waited_ns") / served / microsecond)}};
    }
    for (const auto& [name, total] : after["drops"].items()) {
        if (total != 0) view["drops"][name] = {{"rate", rate("/drops/" + name)}, {"total", total}};
    }
    return view;
}

}  // namespace iops

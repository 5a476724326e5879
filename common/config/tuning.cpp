#include "common/config/tuning.hpp"

#include <charconv>
#include <cmath>

#include "common/error.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

struct Unit {
    std::string_view suffix;
    uint64_t size;
};
constexpr std::array<Unit, 4> rate_units{{{"gbit", 1'000'000'000}, {"mbit", 1'000'000}, {"kbit", 1000}, {"bit", 1}}};
constexpr std::array<Unit, 3> time_units{{{"s", second}, {"ms", millisecond}, {"us", microsecond}}};

/// A number with a unit, 0 for "off", or nothing when it is neither or out of bounds.
std::optional<uint64_t> parse_quantity(std::string_view text, std::span<const Unit> units, double least, double most) {
    if (text == "off" || text == "0") return 0;
    double number = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
    const std::string suffix = lower(trim(text.substr(static_cast<size_t>(end - text.data()))));
    for (const Unit& unit : units) {
        const double amount = number * static_cast<double>(unit.size);
        if (error == std::errc{} && suffix == unit.suffix && amount >= least && amount <= most) {
            return std::llround(amount);
        }
    }
    return std::nullopt;
}

std::string format_quantity(uint64_t amount, std::span<const Unit> units) {
    if (amount == 0) return "off";
    for (const Unit& unit : units) {
        if (amount % unit.size == 0) return fmt::format("{}{}", amount / unit.size, unit.suffix);
    }
    return fmt::format("{}{}", amount / units.back().size, units.back().suffix);
}

Nanos parse_age(std::string_view text) {
    const auto age = parse_quantity(text, time_units, 100 * microsecond, 60 * second);
    if (!age) throw Error("{} is not an age from 100us to 60s; write it like 200ms, or off", quote(text));
    return static_cast<Nanos>(*age);
}

Setting count_setting(const std::string& key, std::string help, uint32_t Tuning::*field, uint32_t least,
                      uint32_t most) {
    return {key, std::move(help),
            [=](Tuning& tuning, std::string_view text) {
                tuning.*field = static_cast<uint32_t>(parse_number(text, least, most, key));
            },
            [=](const Tuning& tuning) { return std::to_string(tuning.*field); }};
}

void add_class_settings(std::vector<Setting>& all, Priority priority) {
    const size_t at = index(priority);
    all.push_back({fmt::format("dscp.{}", key(priority)), "the mark on what we send: 0 to 63, or keep",
                   [=](Tuning& tuning, std::string_view text) {
                       tuning.classes[at].dscp.reset();
                       if (text == "keep") return;
                       tuning.classes[at].dscp = parse_number(text, 0, 63, "a DSCP other than \"keep\"");
                   },
                   [=](const Tuning& tuning) {
                       return tuning.classes[at].dscp ? std::to_string(*tuning.classes[at].dscp) : "keep";
                   }});
    all.push_back({fmt::format("queue_limit.{}", key(priority)), "packets that may wait, on each worker",
                   [=](Tuning& tuning, std::string_view text) {
                       tuning.classes[at].queue_limit = static_cast<uint32_t>(parse_number(
                           text, 1, tuning.queue_capacity, "a queue limit (bounded by dataplane.queue_capacity)"));
                   },
                   [=](const Tuning& tuning) { return std::to_string(tuning.classes[at].queue_limit); }});
    all.push_back({fmt::format("max_age.{}", key(priority)), "the wait after which a packet is too_old, or off",
                   [=](Tuning& tuning, std::string_view text) { tuning.classes[at].max_age = parse_age(text); },
                   [=](const Tuning& tuning) { return format_period(tuning.classes[at].max_age); }});
}

std::vector<Setting> list_settings() {
    std::vector<Setting> all;
    all.reserve(port_count);
    for (const PortId port : port_ids) {
        all.push_back({fmt::format("{}.rate", name(port)), "the most that the port sends, like 50mbit, or off",
                       [=](Tuning& tuning, std::string_view text) { tuning.rate[index(port)] = parse_rate(text); },
                       [=](const Tuning& tuning) { return format_rate(tuning.rate[index(port)]); }});
    }
    all.push_back({"dataplane.idle", "adaptive sleeps when there is no traffic; poll never does",
                   [](Tuning& tuning, std::string_view text) {
                       if (text != "poll" && text != "adaptive") {
                           throw Error("idle is \"adaptive\" or \"poll\", not {}", quote(text));
                       }
                       tuning.poll = text == "poll";
                   },
                   [](const Tuning& tuning) { return tuning.poll ? "poll" : "adaptive"; }});
    all.push_back(count_setting("dataplane.burst", "packets read at a time; half as many copies are made between reads",
                                &Tuning::burst, 8, max_burst));
    all.push_back(count_setting("dataplane.host_rate", "frames a second each way through host_tap", &Tuning::host_rate,
                                100, 1'000'000));
    all.push_back(
        count_setting("dataplane.icmp_rate", "ICMP errors a second; 0 sends none", &Tuning::icmp_rate, 0, 100'000));
    for (const Priority priority : by_urgency) add_class_settings(all, priority);
    all.push_back(
        {"bearers.map_repeat", "the time between Maps during a group call; off sends no Map or Unmap",
         [](Tuning& tuning, std::string_view text) { tuning.map_repeat = text == "off" ? 0 : parse_period(text); },
         [](const Tuning& tuning) { return format_period(tuning.map_repeat); }});
    all.push_back({"bearers.silence", "the silence that ends a group call on a bearer",
                   [](Tuning& tuning, std::string_view text) { tuning.silence = parse_period(text); },
                   [](const Tuning& tuning) { return format_period(tuning.silence); }});
    return all;
}

}  // namespace

const std::vector<Setting>& settings() {
    static const std::vector<Setting> all = list_settings();
    return all;
}

const Setting& find_setting(std::string_view key) {
    std::vector<std::string> keys;
    for (const Setting& setting : settings()) {
        if (setting.key == key) return setting;
        keys.push_back(setting.key);
    }
    const std::string nearest = suggestion(key, keys);
    throw Error(Fault::not_found, "there is no setting {} (`iopsctl get` lists them){}", quote(key),
                nearest.empty() ? "; other keys belong in the configuration file, and then `iopsctl reload`" : nearest);
}

Tuning with_overrides(Tuning tuning, const Overrides& overrides) {
    for (const auto& [key, value] : overrides) {
        try {
            find_setting(key).set(tuning, value);
        } catch (const Error& error) {
            log::warning("the saved setting {} is not applied: {}", key, error.what());
        }
    }
    return tuning;
}

uint64_t parse_rate(std::string_view text) {
    const auto rate = parse_quantity(text, rate_units, 8e3, 400e9);
    if (!rate) throw Error("{} is not a rate from 8kbit to 400gbit; write it like 50mbit, or off", quote(text));
    return *rate;
}

std::string format_rate(uint64_t rate) {
    return format_quantity(rate, rate_units);
}

Nanos parse_period(std::string_view text) {
    const uint64_t period = parse_quantity(text, time_units, 10 * millisecond, 600 * second).value_or(0);
    if (period == 0) throw Error("{} is not a time from 10ms to 600s; write it like 500ms", quote(text));
    return static_cast<Nanos>(period);
}

std::string format_period(Nanos period) {
    return format_quantity(static_cast<uint64_t>(period), time_units);
}

}  // namespace iops

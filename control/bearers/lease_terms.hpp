// An Allocation as the terms of a Lease. It is a stored format: docs/operations.md.
#pragma once

#include "control/bearers/network.hpp"
#include "control/registry/records.hpp"

namespace iops {

/// Empty when nothing is held.
inline std::string terms_of(const Allocation& held) {
    if (held.tmgi.empty()) return {};
    Json terms = {{"tmgi", held.tmgi}};
    if (!held.spelling.empty()) terms["spelling"] = held.spelling;
    if (held.epoch) terms["epoch"] = *held.epoch;
    if (!held.handle.empty()) terms["handle"] = held.handle;
    if (held.to) {
        const Wish& granted = held.granted;
        terms.update({{"to", held.to->text()},
                      {"kind", name(granted.kind)},
                      {"rate", granted.rate},
                      {"areas", granted.areas},
                      {"priority", name(granted.priority)},
                      {"active", granted.active},
                      {"watched", held.watched}});
        if (held.pending) terms["pending"] = true;
        if (!held.subscription.empty()) terms["subscription"] = held.subscription;
        if (granted.ssm) terms["ssm"] = text_of(*granted.ssm);
    }
    return to_line(terms);
}

inline Allocation allocation_from(const std::string& text) {
    const Json terms = Json::parse(text);
    Allocation held;
    held.tmgi = terms.at("tmgi");
    held.spelling = terms.value("spelling", "");
    if (terms.contains("epoch")) held.epoch = terms["epoch"].get<uint32_t>();
    held.handle = terms.value("handle", "");
    if (!terms.contains("to")) return held;
    held.to = Endpoint::parse(terms["to"].get<std::string>());
    held.pending = terms.value("pending", false);
    held.subscription = terms.value("subscription", "");
    held.watched = terms.value("watched", false);
    held.granted = {
        .kind = parse_bearer_kind(terms.at("kind").get<std::string>()),
        .rate = terms.at("rate"),
        .ssm = terms.contains("ssm") ? std::optional(parse_ssm(terms["ssm"].get<std::string>())) : std::nullopt,
        .areas = terms.at("areas"),
        .priority = parse_priority(terms.at("priority").get<std::string>()),
        .active = terms.at("active")};
    return held;
}

}  // namespace iops

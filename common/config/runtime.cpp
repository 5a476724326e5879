#include "common/config/runtime.hpp"

#include "common/json.hpp"

namespace iops {

std::string RuntimeConfig::encode() const {
    Json list = Json::array();
    for (const Bearer& bearer : bearers) {
        list.push_back({{"id", bearer.id},
                        {"name", bearer.name},
                        {"rate", bearer.rate},
                        {"subchannel", bearer.subchannel.text()}});
        list.back()[bearer.interface.empty() ? "to" : "interface"] =
            bearer.interface.empty() ? bearer.to.text() : bearer.interface;
        if (bearer.plain_source) list.back()["plain_source"] = bearer.plain_source->text();
    }
    return to_line({{"bearers", std::move(list)}, {"overrides", overrides}, {"standing_by", standing_by}});
}

RuntimeConfig RuntimeConfig::decode(std::string_view text) {
    RuntimeConfig runtime_config;
    if (text.empty()) return runtime_config;
    const Json document = Json::parse(text);
    runtime_config.overrides = document.at("overrides").get<Overrides>();
    runtime_config.standing_by = document.value("standing_by", false);
    for (const Json& bearer : document.at("bearers")) {
        runtime_config.bearers.push_back({.id = bearer.at("id"),
                                          .name = bearer.at("name"),
                                          .to = {},
                                          .rate = bearer.at("rate"),
                                          .interface = bearer.value("interface", "")});
        if (bearer.contains("to")) runtime_config.bearers.back().to = Endpoint::parse(bearer["to"].get<std::string>());
        if (bearer.contains("subchannel"))
            runtime_config.bearers.back().subchannel = Endpoint::parse(bearer["subchannel"].get<std::string>());
        if (bearer.contains("plain_source"))
            runtime_config.bearers.back().plain_source = Ip::parse(bearer["plain_source"].get<std::string>());
    }
    return runtime_config;
}

}  // namespace iops

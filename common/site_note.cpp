#include "common/site_note.hpp"

#include "common/json.hpp"

namespace iops {

std::string SiteNote::encode() const {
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
    return to_line({{"bearers", std::move(list)}, {"overrides", overrides}});
}

SiteNote SiteNote::decode(std::string_view text) {
    SiteNote note;
    if (text.empty()) return note;
    const Json document = Json::parse(text);
    note.overrides = document.at("overrides").get<Overrides>();
    for (const Json& bearer : document.at("bearers")) {
        note.bearers.push_back({.id = bearer.at("id"),
                                .name = bearer.at("name"),
                                .to = {},
                                .rate = bearer.at("rate"),
                                .interface = bearer.value("interface", "")});
        if (bearer.contains("to")) note.bearers.back().to = Endpoint::parse(bearer["to"].get<std::string>());
        if (bearer.contains("subchannel"))
            note.bearers.back().subchannel = Endpoint::parse(bearer["subchannel"].get<std::string>());
        if (bearer.contains("plain_source"))
            note.bearers.back().plain_source = Ip::parse(bearer["plain_source"].get<std::string>());
    }
    return note;
}

}  // namespace iops

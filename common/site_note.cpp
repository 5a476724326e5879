#include "common/site_note.hpp"

#include "common/json.hpp"

namespace iops {

std::string SiteNote::encode() const {
    Json list = Json::array();
    for (const Bearer& bearer : bearers) {
        list.push_back({{"id", bearer.id},
                        {"name", bearer.name},
                        {"to", bearer.to.text()},
                        {"rate", bearer.rate},
                        {"subchannel", bearer.subchannel.text()}});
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
        note.bearers.push_back({bearer.at("id"), bearer.at("name"), Endpoint::parse(bearer.at("to").get<std::string>()),
                                bearer.at("rate")});
        if (bearer.contains("subchannel"))
            note.bearers.back().subchannel = Endpoint::parse(bearer["subchannel"].get<std::string>());
        if (bearer.contains("plain_source"))
            note.bearers.back().plain_source = Ip::parse(bearer["plain_source"].get<std::string>());
    }
    return note;
}

}  // namespace iops

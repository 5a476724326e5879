// IDs that differ only in the case of their scheme or host are the same ID (RFC 3261 19.1.4).
//
// Each entity keeps the spelling that it first came with. An exact match always wins, so a store that has two such IDs
// keeps both.
#pragma once

#include <algorithm>
#include <map>
#include <string>

#include "common/text.hpp"

namespace iops {

/// What all the spellings of an ID have in common. Text that is no SIP URI has only one.
inline std::string folded_id(std::string_view id) {
    const size_t colon = id.find(':');
    const std::string scheme = lower(id.substr(0, std::min<size_t>(colon, 5)));
    if (colon == std::string_view::npos || (scheme != "sip" && scheme != "sips")) return std::string(id);
    const size_t at = id.rfind('@');
    const size_t host = at == std::string_view::npos ? colon : std::max(at, colon);
    const size_t rest = std::min(id.find_first_of(";?", host), id.size());
    return scheme + std::string(id.substr(colon, host - colon)) + lower(id.substr(host, rest - host)) +
           std::string(id.substr(rest));
}

inline bool same_id(std::string_view a, std::string_view b) {
    return a == b || (a.size() == b.size() && folded_id(a) == folded_id(b));
}

template <class List>
bool has_id(const List& ids, std::string_view id) {
    return std::any_of(ids.begin(), ids.end(), [&](std::string_view each) { return same_id(each, id); });
}

/// For the keys of one map. It holds only the few that are not in their folded spelling.
class Spellings {
public:
    void add(std::string_view id) {
        if (has_capitals(id)) unusual_.emplace(folded_id(id), id);
    }
    void remove(std::string_view id) {
        if (!has_capitals(id)) return;
        const auto [first, last] = unusual_.equal_range(folded_id(id));
        const auto found = std::find_if(first, last, [&](const auto& each) { return each.second == id; });
        if (found != last) unusual_.erase(found);
    }

    template <class Map>
    [[nodiscard]] auto find(const Map& map, const typename Map::key_type& id) const {
        auto found = map.find(id);
        if (found != map.end() || (unusual_.empty() && !has_capitals(id))) return found;
        const std::string folded = folded_id(id);
        const auto other = unusual_.find(folded);
        found = map.find(folded);
        return found != map.end() || other == unusual_.end() ? found : map.find(other->second);
    }

private:
    static bool has_capitals(std::string_view id) {
        return std::any_of(id.begin(), id.end(), [](char letter) { return letter >= 'A' && letter <= 'Z'; });
    }

    std::multimap<std::string, std::string> unusual_;  ///< by their folded spelling
};

}  // namespace iops

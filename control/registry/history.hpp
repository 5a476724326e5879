// How far a box of a pair has seen into each term: a version vector. It is kept as leases, so that it is stored and
// copied in the same commits as the changes that it counts.
#pragma once

#include <map>

#include "control/registry/entities.hpp"

namespace iops {

class History {
public:
    static constexpr std::string_view prefix = "term/";

    static Lease lease_for(uint64_t term, uint64_t sequence) {
        return {{std::string(prefix) + std::to_string(term)}, std::to_string(sequence)};
    }
    static bool is_part(const Entity& lease) { return lease.id.starts_with(prefix); }
    static Stamp end_in(const Lease& lease) {
        return {std::stoull(lease.id.substr(prefix.size())), std::stoull(lease.terms)};
    }

    void add(Stamp end) { ends[end.term] = std::max(ends[end.term], end.sequence); }
    [[nodiscard]] bool has_seen(Stamp stamp) const {
        const auto end = ends.find(stamp.term);
        return end != ends.end() && stamp.sequence <= end->second;
    }
    [[nodiscard]] bool has_seen(const History& other) const {
        return std::ranges::all_of(other.ends, [&](const auto& end) { return has_seen({end.first, end.second}); });
    }

    std::map<uint64_t, uint64_t> ends;  ///< the last sequence, by term
};

}  // namespace iops

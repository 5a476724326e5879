// The writer's private record of which lines of the heap are free.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>

namespace iops::table {

/// Best fit, with neighbours merged. It is rebuilt from the indexes when a writer starts, so a crash cannot harm it.
class Heap {
public:
    std::optional<uint32_t> allocate(uint32_t lines) {
        const auto fit = by_length_.lower_bound({lines, 0});
        if (fit == by_length_.end()) return std::nullopt;
        const auto [length, first] = *fit;
        forget(by_start_.find(first));
        if (length > lines) remember(first + lines, length - lines);
        return first;
    }

    void release(uint32_t first, uint32_t lines) {
        if (const auto after = by_start_.find(first + lines); after != by_start_.end()) {
            lines += after->second;
            forget(after);
        }
        if (auto before = by_start_.lower_bound(first); before != by_start_.begin()) {
            if (--before; before->first + before->second == first) {
                first = before->first;
                lines += before->second;
                forget(before);
            }
        }
        remember(first, lines);
    }

private:
    using Runs = std::map<uint32_t, uint32_t>;

    void remember(uint32_t first, uint32_t lines) {
        by_start_.emplace(first, lines);
        by_length_.emplace(lines, first);
    }
    void forget(Runs::iterator run) {
        by_length_.erase({run->second, run->first});
        by_start_.erase(run);
    }

    Runs by_start_;
    std::set<std::pair<uint32_t, uint32_t>> by_length_;
};

}  // namespace iops::table

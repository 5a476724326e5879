#pragma once

#include <unistd.h>

#include <filesystem>
#include <fstream>

namespace iops {

/// Of every size together.
inline size_t free_hugepage_bytes() {
    size_t total = 0;
    std::error_code none;
    for (const auto& entry : std::filesystem::directory_iterator("/sys/kernel/mm/hugepages", none)) {
        size_t pages = 0;
        std::ifstream(entry.path() / "free_hugepages") >> pages;
        total +=
            pages * std::stoul(entry.path().filename().string().substr(std::string_view("hugepages-").size())) * 1024;
    }
    return total;
}

}  // namespace iops

// The table's file and its mapping.
#pragma once

#include <sys/types.h>

#include <memory>
#include <stdexcept>
#include <string>

#include "common/handle.hpp"
#include "dataplane/table/layout.hpp"

namespace iops::table {

/// The table cannot be used, or cannot take a change. It is as it was.
struct Refused : std::runtime_error {
    using std::runtime_error::runtime_error;
};

class Segment {
public:
    enum class Access { read, write };

    /// Makes an empty table, replacing any file at `path`.
    static std::shared_ptr<Segment> create(const std::string& path, const Capacity& capacity,
                                           Ipv6Owner owner = Ipv6Owner::address);
    /// Nothing when there is no file. Refused when it is not a whole table of this format and this boot.
    static std::shared_ptr<Segment> open(const std::string& path, Access access);

    Segment(Fd file, size_t bytes);
    Segment(const Segment&) = delete;
    Segment& operator=(const Segment&) = delete;
    ~Segment();

    [[nodiscard]] Header& header() const { return *reinterpret_cast<Header*>(base_); }
    [[nodiscard]] uint8_t* base() const { return base_; }
    [[nodiscard]] size_t bytes() const { return bytes_; }
    template <class Record>
    [[nodiscard]] Record* record(uint32_t line) const {
        return reinterpret_cast<Record*>(base_ + size_t{line} * line_bytes);
    }
    /// Whether `path` still names this file.
    [[nodiscard]] bool is_at(const std::string& path) const;

    /// Takes a free reader slot for as long as the returned descriptor is open.
    [[nodiscard]] std::pair<unsigned, Fd> claim_reader_slot() const;
    [[nodiscard]] bool reader_is_alive(unsigned slot) const;

private:
    Fd file_;
    uint8_t* base_ = nullptr;
    size_t bytes_;
};

}  // namespace iops::table

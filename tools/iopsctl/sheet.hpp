// Reading a table from the CSV that a spreadsheet saves.
#pragma once

#include <functional>
#include <string>
#include <vector>

namespace iops::ctl {

struct SheetColumn {
    std::vector<std::string> names;  ///< in lower case; the first is the documented one
    bool required = false;
    bool is_exact = false;  ///< spaces inside its quotes count
};

struct SheetRow {
    size_t number;                   ///< as the spreadsheet numbers it
    std::vector<std::string> cells;  ///< trimmed, in the order of the columns asked for
};

/// Finds the encoding, the separator and the header, and returns the rows below it that are not empty.
/// What it had to assume goes to `remark`. Throws Error, naming the row.
std::vector<SheetRow> read_sheet(std::string bytes, const std::string& encoding,
                                 const std::vector<SheetColumn>& columns,
                                 const std::function<void(const std::string&)>& remark);

/// The parts of a cell that holds a list.
std::vector<std::string> split_cell(std::string_view cell, std::string_view separators);

}  // namespace iops::ctl

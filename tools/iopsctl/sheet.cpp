#include "tools/iopsctl/sheet.hpp"

#include <csv.h>

#include <algorithm>
#include <memory>
#include <optional>
#include <set>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::ctl {
namespace {

/// The header must lie within this much of the file's start.
constexpr size_t header_search_bytes = 64 << 10;

using Cells = std::vector<std::string>;

/// Where a cell in quotes goes on after its closing quote. libcsv would read on to the next quote, rows later. Its
/// strict mode would also refuse the harmless quote in a cell like 5" hose.
size_t find_stray_quote(std::string_view text, char separator) {
    const auto ends_cell = [&](size_t at) { return at >= text.size() || text[at] == separator || text[at] == '\n'; };
    for (size_t at = text.find('"'); at != std::string_view::npos; at = text.find('"', at + 1)) {
        const size_t before = at == 0 ? std::string_view::npos : text.find_last_not_of(' ', at - 1);
        if (!ends_cell(before)) continue;
        for (at = text.find('"', at + 1); at != std::string_view::npos && text.substr(at, 2) == R"("")";)
            at = text.find('"', at + 2);
        if (at == std::string_view::npos || !ends_cell(text.find_first_not_of(' ', at + 1))) return at;
    }
    return std::string_view::npos;
}

/// libcsv does the parsing. The rest of this file finds the encoding, the separator and the header, which it does not.
/// Splits `text` into rows, empty ones too. It stops at a quote that is out of place, and says what is wrong with it.
std::string split_rows(std::string_view text, char separator, const std::function<void(Cells&)>& use) {
    struct State {
        std::vector<Cells> rows;
        Cells current;
    } state;
    const auto on_cell = [](void* bytes, size_t size, void* opaque) {
        static_cast<State*>(opaque)->current.emplace_back(static_cast<const char*>(bytes), size);
    };
    const auto on_row = [](int, void* opaque) {
        auto* of = static_cast<State*>(opaque);
        of->rows.push_back(std::exchange(of->current, {}));
    };
    csv_parser parser{};
    csv_init(&parser, CSV_REPALL_NL);
    const std::unique_ptr<csv_parser, decltype(&csv_free)> owner(&parser, csv_free);
    csv_set_delim(&parser, static_cast<unsigned char>(separator));
    csv_set_space_func(&parser, [](unsigned char letter) { return static_cast<int>(letter == ' '); });
    // No exception may pass through libcsv, so rows are handed on between blocks.
    const auto hand_on = [&] {
        for (Cells& row : std::exchange(state.rows, {})) use(row);
    };
    const size_t stray = find_stray_quote(text, separator);
    for (size_t at = 0; at < std::min(text.size(), stray); at += header_search_bytes) {
        const std::string_view block = text.substr(at, std::min(header_search_bytes, stray - at));
        csv_parse(&parser, block.data(), block.size(), on_cell, on_row, &state);
        hand_on();
    }
    if (stray != std::string_view::npos)
        return R"(a cell goes on after its closing quote; put the whole cell in quotes, and write each quote in it as "")";
    csv_set_opts(&parser, CSV_STRICT | CSV_STRICT_FINI);
    const bool closed = csv_fini(&parser, on_cell, on_row, &state) == 0;
    hand_on();
    return closed ? "" : "a quote is opened and never closed";
}

std::string to_text(std::string bytes, const std::string& encoding,
                    const std::function<void(const std::string&)>& remark) {
    if (bytes.starts_with("PK\x03\x04") || bytes.starts_with("\xd0\xcf\x11\xe0")) {
        throw Error("this is a spreadsheet's own file; save it as CSV");
    }
    const bool marked = bytes.starts_with("\xef\xbb\xbf");
    std::string text = decode_text(std::move(bytes), encoding);
    if (const size_t bad = find_invalid_utf8(text); bad != std::string::npos) {
        const auto line = std::count(text.begin(), text.begin() + static_cast<ptrdiff_t>(bad), '\n') + 1;
        if (marked) throw Error("line {} is not UTF-8, though the file is marked so", line);
        remark(fmt::format(
            "line {} is not UTF-8, so the file is read as windows-1252; for another code page, give --encoding", line));
        text = decode_text(std::move(text), "windows-1252");
    }
    if (text.ends_with('\x1a')) text.pop_back();  // the end-of-file mark of DOS
    size_t kept = 0;
    for (size_t at = 0; at < text.size(); at++) {
        if (text[at] == '\r' && at + 1 < text.size() && (text[at + 1] == '\n' || text.compare(at + 1, 2, "\r\n") == 0))
            continue;
        text[kept++] = text[at] == '\r' ? '\n' : text[at];
    }
    text.resize(kept);
    return text;
}

struct Header {
    char separator;
    size_t row;
    Cells cells;
    std::vector<std::optional<size_t>> positions;  ///< of the columns asked for
};

std::string column_name(const std::string& cell) {
    std::string name = lower(trim(cell));
    std::replace_if(
        name.begin(), name.end(), [](char letter) { return letter == '_' || letter == '-'; }, ' ');
    return name;
}

std::optional<Header> as_header(const Cells& cells, const std::vector<SheetColumn>& columns) {
    Header header{0, 0, cells, {}};
    for (const SheetColumn& column : columns) {
        std::optional<size_t>& position = header.positions.emplace_back();
        for (const std::string& name : column.names) {
            const auto is_named = [&](const std::string& cell) { return column_name(cell) == name; };
            const auto found = std::find_if(cells.begin(), cells.end(), is_named);
            if (position || found == cells.end()) continue;
            if (std::count_if(cells.begin(), cells.end(), is_named) > 1)
                throw Error("the header has two columns called {}", name);
            position = found - cells.begin();
        }
        if (!position && column.required) return std::nullopt;
    }
    return header;
}

Header find_header(std::string_view text, const std::vector<SheetColumn>& columns) {
    for (const char separator : {',', ';', '\t', '|'}) {
        std::optional<Header> header;
        size_t row = 0;
        split_rows(text.substr(0, header_search_bytes), separator, [&](const Cells& cells) {
            if (header) return;
            row++;
            header = as_header(cells, columns);
        });
        if (header) return {separator, row, header->cells, header->positions};
    }
    std::vector<std::string> names;
    names.reserve(columns.size());
    for (const SheetColumn& column : columns) names.push_back(column.names.front());
    throw Error("there is no header row; put one with the columns {} above the data", join(names, ", "));
}

}  // namespace

std::vector<SheetRow> read_sheet(std::string bytes, const std::string& encoding,
                                 const std::vector<SheetColumn>& columns,
                                 const std::function<void(const std::string&)>& remark) {
    const std::string text = to_text(std::move(bytes), encoding, remark);
    const Header header = find_header(text, columns);
    for (size_t at = 0; at < header.cells.size(); at++) {
        if (!trim(header.cells[at]).empty() && std::count(header.positions.begin(), header.positions.end(), at) == 0) {
            remark(fmt::format("the column {} is not used", quote(header.cells[at])));
        }
    }
    std::vector<SheetRow> rows;
    size_t number = 0;
    const auto is_filled = [](const std::string& cell) { return !trim(cell).empty(); };
    std::set<size_t> headless;
    const std::string flaw = split_rows(text, header.separator, [&](Cells& cells) {
        if (++number <= header.row || cells == header.cells || std::none_of(cells.begin(), cells.end(), is_filled))
            return;
        cells.resize(std::max(cells.size(), header.cells.size()));
        const auto extra =
            std::find_if(cells.begin() + static_cast<ptrdiff_t>(header.cells.size()), cells.end(), is_filled);
        if (extra != cells.end()) {
            throw Error("row {}: {} lies beyond the last column; put quotes round a cell that holds a list", number,
                        quote(*extra));
        }
        SheetRow& row = rows.emplace_back(SheetRow{number, {}});
        for (size_t at = 0; at < header.cells.size(); at++) {
            if (!is_filled(header.cells[at]) && is_filled(cells[at]) && headless.insert(at).second)
                remark(fmt::format("column {} has no heading, so it is not used; row {} fills it", at + 1, number));
        }
        for (size_t at = 0; at < columns.size(); at++) {
            const std::optional<size_t>& position = header.positions[at];
            row.cells.emplace_back(!position ? "" : columns[at].is_exact ? cells[*position] : trim(cells[*position]));
        }
    });
    if (!flaw.empty()) throw Error("row {}: {}", number + 1, flaw);
    return rows;
}

std::vector<std::string> split_cell(std::string_view cell, std::string_view separators) {
    std::vector<std::string> parts;
    for (size_t start = 0; start <= cell.size();) {
        const size_t end = std::min(cell.find_first_of(separators, start), cell.size());
        if (const std::string_view part = trim(cell.substr(start, end - start)); !part.empty())
            parts.emplace_back(part);
        start = end + 1;
    }
    return parts;
}

}  // namespace iops::ctl

// `iopsctl user import` and `account import`: a roster from CSV, all of it or none.
#include <set>
#include <unordered_map>

#include "common/address.hpp"
#include "common/text.hpp"
#include "tools/iopsctl/sheet.hpp"
#include "tools/iopsctl/views.hpp"

namespace iops::ctl {
namespace {

constexpr size_t largest_sheet = 512 << 20;
constexpr size_t import_bytes_per_call = 128 << 10;

/// Matches what people type in a cell with the groups that exist.
class GroupNames {
public:
    explicit GroupNames(Shell& shell) {
        shell.for_each("group.list", [&](const Json& group) {
            const auto id = group["id"].get<std::string>();
            exact_.insert(id);
            by_lower_case_.emplace(lower(id), id);
        });
    }

    /// A name may hold a space or a semicolon, so a cell is split only as far as is needed to find groups.
    void add_from(const std::string& text, std::vector<std::string>& groups, bool may_be_unknown = false,
                  std::string_view separators = ",;|\n") const {
        if (exact_.contains(text)) return groups.push_back(text);
        if (by_lower_case_.count(lower(text)) == 1) return groups.push_back(by_lower_case_.find(lower(text))->second);
        if (separators.empty() && may_be_unknown) return groups.push_back(text);  // it may be learned later
        if (separators.empty()) throw Error("there is no group {}; add it first with `iopsctl group add`", quote(text));
        for (const std::string& part : split_cell(text, separators))
            add_from(part, groups, may_be_unknown, separators == " \t" ? "" : " \t");
    }

private:
    std::set<std::string> exact_;
    std::multimap<std::string, std::string> by_lower_case_;
};

std::optional<bool> yes_or_no(const std::string& cell) {
    static const std::map<std::string, bool> words{{"", false},    {"no", false}, {"n", false},  {"false", false},
                                                   {"0", false},   {"-", false},  {"yes", true}, {"y", true},
                                                   {"true", true}, {"1", true},   {"x", true}};
    const auto found = words.find(lower(cell));
    return found != words.end() ? std::optional(found->second) : std::nullopt;
}

Priority priority_of(const std::string& cell) {
    if (const std::optional<bool> raised = yes_or_no(cell)) return *raised ? Priority::emergency : Priority::normal;
    try {
        return parse_priority(join(split_cell(lower(cell), " "), "-"));
    } catch (const Error&) {
        return parse_priority(cell);  // so that the error shows what was typed
    }
}

/// One kind of thing that can be imported. Its first column is the ID.
struct Importer {
    std::string kind;
    std::vector<SheetColumn> columns;
    std::function<Json(const std::vector<std::string>& cells, const GroupNames&)> record;
};

Json user_record(const std::vector<std::string>& cells, const GroupNames& known) {
    const std::vector<std::string> addresses = split_cell(cells[1], ",;| \t\n");
    if (addresses.empty()) throw Error("{} has no address", quote(cells[0]));
    std::vector<std::string> groups;
    known.add_from(cells[2], groups);
    Json record = {{"id", cells[0]}, {"addresses", addresses}, {"groups", groups}};
    if (!cells[3].empty()) record["priority"] = name(priority_of(cells[3]));
    return record;
}

bool is_allowed(const std::string& cell, bool otherwise) {
    const std::optional<bool> said = cell.empty() ? otherwise : yes_or_no(cell);
    if (!said) throw Error("{} is neither yes nor no", quote(cell));
    return *said;
}

Json account_record(const std::vector<std::string>& cells, const GroupNames& known) {
    const auto ids = [&](size_t column) { return split_cell(cells[column], ",;| \t\n"); };
    std::vector<std::string> groups;
    known.add_from(cells[5], groups, true);
    Json record = {{"id", cells[0]},
                   {"password", cells[1]},
                   {"service_ids", ids(2)},
                   {"mcptt_ids", ids(3)},
                   {"mcdata_ids", ids(4)},
                   {"groups", groups},
                   {"allow_priority", is_allowed(cells[6], false)},
                   {"deny_sharing", !is_allowed(cells[7], true)},
                   {"softphone", is_allowed(cells[9], false)}};
    if (!cells[8].empty()) record["deny_service"] = !is_allowed(cells[8], true);
    return record;
}

Importer importer_for(const Command& command) {
    if (command.words.starts_with("account")) {
        return {"account",
                {{{"name", "account", "id"}, true},
                 {{"password"}, true, true},
                 {{"service ids", "service id"}},
                 {{"mcptt ids", "mcptt id"}},
                 {{"mcdata ids", "mcdata id"}},
                 {{"groups", "group"}},
                 {{"priority", "allow priority"}},
                 {{"sharing", "allow sharing"}},
                 {{"service", "allow service"}},
                 {{"softphone"}}},
                account_record};
    }
    return {"user",
            {{{"id", "user id", "user"}, true},
             {{"address", "addresses", "ip address", "ip"}, true},
             {{"groups", "group"}},
             {{"priority"}}},
            user_record};
}

/// One handset may have several IDs, so this is no error. But it is more often a slip.
void remark_on_shared_addresses(const std::vector<SheetRow>& rows,
                                const std::function<void(const std::string&)>& remark) {
    constexpr size_t most_remarks = 20;
    std::unordered_map<Ip, size_t, IpHash> first_rows(rows.size());
    size_t count = 0;
    for (const SheetRow& row : rows) {
        for (const std::string& text : split_cell(row.cells[1], ",;| \t\n")) {
            const size_t first = first_rows.emplace(Ip::parse(text), row.number).first->second;
            if (first != row.number && ++count <= most_remarks)
                remark(fmt::format("rows {} and {} both have the address {}, so they count as one handset", first,
                                   row.number, printable(text)));
        }
    }
    if (count > most_remarks) remark(fmt::format("and {} more rows share an address", count - most_remarks));
}

size_t send_rows(Shell& shell, const Importer& importer, const std::vector<SheetRow>& rows) {
    const GroupNames groups(shell);
    std::unordered_map<std::string_view, size_t> first_rows;
    Progress progress("checked", rows.size());
    std::string part;
    const auto send = [&](bool more) {
        shell.client().send_text(importer.kind + ".import",
                                 fmt::format(R"({{"more":{},"rows":[{}]}})", more, std::exchange(part, {})));
        return shell.client().receive();
    };
    for (const SheetRow& row : rows) {
        try {
            if (row.cells[0].empty()) throw Error("the {} is empty", importer.columns[0].names[0]);
            if (const auto [first, is_new] = first_rows.emplace(row.cells[0], row.number); !is_new) {
                throw Error("{} is in row {} too", quote(row.cells[0]), first->second);
            }
            part += fmt::format(R"({}{{"row":{},"record":{}}})", part.empty() ? "" : ",", row.number,
                                to_line(importer.record(row.cells, groups)));
        } catch (const Error& error) {
            send(true);  // an earlier row may be at fault too, and should be named first
            throw Error("row {}: {}", row.number, error.what());
        }
        if (part.size() < import_bytes_per_call && first_rows.size() % 2000 != 0) continue;
        send(true);
        progress.update(first_rows.size());
    }
    progress.update(rows.size());
    return warn_if_unstored(send(false))["imported"];
}

}  // namespace

int run_import(Shell& shell, const Command& command, Json params) {
    const std::string path = params["file"];
    const Importer importer = importer_for(command);
    const auto remark = [&](const std::string& text) {
        fmt::print(stderr, "iopsctl: {}: {}\n", printable(path), text);
    };
    std::string bytes = read_file(path, largest_sheet);
    size_t imported = 0;
    try {
        const std::vector<SheetRow> rows =
            read_sheet(std::move(bytes), params.value("encoding", ""), importer.columns, remark);
        imported = send_rows(shell, importer, rows);
        if (importer.kind == "user") remark_on_shared_addresses(rows, remark);
    } catch (const Error& error) {
        shell.disconnect();  // which discards the rows sent so far
        if (error.fault() == Fault::unavailable) throw;
        throw Error("{}: {} (nothing was imported)", path, error.what());
    }
    shell.json ? print_json({{"imported", imported}}) : fmt::print("imported {} {}s\n", imported, importer.kind);
    return 0;
}

}  // namespace iops::ctl

// Showing results to people. All text from users passes through `cell`, which makes it safe for a terminal.
#pragma once

#include "tools/iopsctl/command.hpp"

namespace iops::ctl {

/// A value as one table cell.
std::string cell(const Json& value);

using Row = std::vector<std::string>;
/// Aligned columns. Those that hold only numbers are set to the right.
std::string format_table(const std::vector<Row>& rows);

struct Column {
    std::string title;
    std::string field;
};
using Columns = std::vector<Column>;

/// Runs a `list` method, as a table or as a JSON array.
Run listing(Columns columns);
/// Calls the method, and prints its result with `print` or as JSON.
Run showing(std::function<void(const Json&)> print);

void print_json(const Json& value);
void print_record(const Json& record);
void print_explanation(const Json& verdict);
void print_reload(const Json& result);
int run_stats(Shell& shell, const Command& command, Json params);
int run_status(Shell& shell, const Command& command, Json params);
int run_get(Shell& shell, const Command& command, Json params);

/// Reports how far a long job has come, on standard error.
class Progress {
public:
    Progress(std::string verb, size_t total) : verb_(std::move(verb)), total_(total) {}
    Progress(const Progress&) = delete;
    Progress& operator=(const Progress&) = delete;
    ~Progress();

    void update(size_t done);

private:
    std::string verb_;
    size_t total_;
    size_t shown_tenth_ = 0;
    bool drawn_ = false;
};

}  // namespace iops::ctl

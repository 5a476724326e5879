// The incident log on disk, in SQLite. docs/operations.md describes the format.
#pragma once

#include "common/json.hpp"
#include "control/incidents/entries.hpp"
#include "control/registry/sqlite.hpp"

namespace iops {

struct Moment {
    Nanos wall = 0;
    Nanos monotonic = 0;

    static Moment now() { return {wall_now(), monotonic_now()}; }
};

/// For one thread. Every method throws Error.
class IncidentFile {
public:
    static constexpr int format_version = 1;
    /// Of routine entries, and again of the others.
    static constexpr int64_t most_entries = 50'000;
    static constexpr size_t longest_text = 500;

    /// One that is damaged is moved aside, which its successor's first entry says.
    explicit IncidentFile(const std::string& path);

    /// All of them, or none.
    void append(const std::vector<std::pair<Moment, Incident>>& incidents);
    /// The socket's method `log`.
    Json read(const Json& params);

private:
    void open();
    void insert(const Moment& moment, const Incident& incident);
    Statement prepare(const std::string& sql);
    bool step(const Statement& statement);
    int64_t query(const std::string& sql);

    std::string path_;
    Database database_;
    Statement insert_;
    /// Added to the monotonic clock, it gives the log's own, which never jumps and goes on over a restart.
    Nanos steady_offset_ = 0;
};

}  // namespace iops

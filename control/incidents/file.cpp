#include "control/incidents/file.hpp"

#include <fcntl.h>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

struct Damaged : Error {
    using Error::Error;
};

constexpr std::array<std::string_view, 3> actor_kinds{"operator", "account", "box"};

}  // namespace

IncidentFile::IncidentFile(const std::string& path) : path_(path) {
    try {
        open();
    } catch (const Damaged& error) {
        insert_.reset();
        database_.reset();
        for (const char* suffix : {"", "-wal", "-shm"})
            std::ignore = rename((path + suffix).c_str(), (path + ".damaged" + suffix).c_str());
        open();
        append({{Moment::now(), {"log", fmt::format("{}; it is kept as {}.damaged", error.what(), path)}}});
    }
}

void IncidentFile::open() {
    if (!Fd(::open(path_.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600))) throw system_failure("cannot open {}", path_);
    sqlite3* opened = nullptr;
    sqlite3_open_v2(path_.c_str(), &opened, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, nullptr);
    database_.reset(opened);
    sqlite3_busy_timeout(opened, 2000);
    if (const int64_t version = query("PRAGMA user_version"); version > format_version)
        throw Error(Fault::storage, "{} has format version {}, and this release reads {}", path_, version,
                    format_version);
    if (const Statement check = prepare("PRAGMA quick_check(1)"); step(check) && column_text(check.get(), 0) != "ok")
        throw Damaged(Fault::storage, "the incident log {} is damaged", path_);
    for (const char* sql :
         {"PRAGMA journal_mode = WAL", "PRAGMA synchronous = FULL", "PRAGMA journal_size_limit = 4194304", "BEGIN"})
        query(sql);
    query(
        "CREATE TABLE IF NOT EXISTS entries (number INTEGER PRIMARY KEY, time INTEGER, steady INTEGER, event TEXT, "
        "user TEXT, by_kind TEXT, by TEXT, text TEXT, routine INTEGER, place INTEGER, user_key TEXT)");
    query("CREATE INDEX IF NOT EXISTS by_place ON entries (routine, place)");
    query("CREATE INDEX IF NOT EXISTS by_user ON entries (user_key)");
    query(fmt::format("PRAGMA user_version = {}", format_version));
    query("COMMIT");
    insert_ = prepare(
        "INSERT INTO entries VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, "
        "1 + coalesce((SELECT max(place) FROM entries WHERE routine = ?8), 0), ?9)");
    // Only the wall clock can say how long we were away, and it is not believed if it has gone back.
    const Nanos away = wall_now() - query("SELECT time FROM entries ORDER BY number DESC LIMIT 1");
    steady_offset_ =
        query("SELECT steady FROM entries ORDER BY number DESC LIMIT 1") + std::max<Nanos>(away, 0) - monotonic_now();
}

void IncidentFile::append(const std::vector<std::pair<Moment, Incident>>& incidents) {
    try {
        query("BEGIN IMMEDIATE");
        for (const auto& [moment, incident] : incidents) insert(moment, incident);
        for (const int routine : {0, 1}) {
            query(
                fmt::format("DELETE FROM entries WHERE routine = {0} AND place <= (SELECT max(place) FROM entries "
                            "WHERE routine = {0}) - {1}",
                            routine, most_entries));
        }
        query("COMMIT");
    } catch (const Error&) {
        sqlite3_exec(database_.get(), "ROLLBACK", nullptr, nullptr, nullptr);
        throw;
    }
}

void IncidentFile::insert(const Moment& moment, const Incident& incident) {
    sqlite3_stmt* statement = insert_.get();
    std::string text = incident.text.substr(0, longest_text);
    if (text.size() < incident.text.size()) text = text.substr(0, find_invalid_utf8(text)) + "...";
    const std::string key = folded_id(incident.user);
    sqlite3_reset(statement);
    sqlite3_bind_int64(statement, 1, moment.wall);
    sqlite3_bind_int64(statement, 2, moment.monotonic + steady_offset_);
    bind_text(statement, 3, incident.event);
    bind_text(statement, 4, incident.user);
    bind_text(statement, 5, incident.by ? actor_kinds.at(static_cast<size_t>(incident.by->kind)) : "forwarder");
    bind_text(statement, 6, incident.by ? std::string_view(incident.by->name) : "");
    bind_text(statement, 7, text);
    sqlite3_bind_int(statement, 8, incident.is_routine ? 1 : 0);
    bind_text(statement, 9, key);
    step(insert_);
}

Json IncidentFile::read(const Json& params) {
    constexpr uint64_t longest_page = 1000;
    const Params given(params, {"after", "limit", "last", "since", "within", "user", "event"});
    const bool from_end = given.has("last");
    const Nanos now = monotonic_now() + steady_offset_;
    const std::string user = folded_id(given.text_or("user", ""));
    const std::string event = given.text_or("event", "");
    // Someone who has long gone is still found by a short name.
    const std::string first = "sip:" + user + "@", beyond = "sip:" + user + "A";
    const Statement rows = prepare(fmt::format(
        "SELECT * FROM entries WHERE number > ?1 AND time >= ?2 AND steady >= ?3 {} {} ORDER BY number {} LIMIT ?8",
        given.has("user") ? "AND (user_key = ?4 OR (user_key >= ?5 AND user_key < ?6))" : "",
        given.has("event") ? "AND event = ?7" : "", from_end ? "DESC" : ""));
    constexpr uint64_t latest = INT64_MAX / second;
    const auto whole = [&](const char* key, uint64_t least, uint64_t most, uint64_t fallback) {
        return static_cast<int64_t>(given.number(key, least, most, fallback));
    };
    sqlite3_bind_int64(rows.get(), 1, whole("after", 0, INT64_MAX, 0));
    sqlite3_bind_int64(rows.get(), 2, whole("since", 0, latest, 0) * second);
    sqlite3_bind_int64(rows.get(), 3,
                       given.has("within") ? now - whole("within", 0, latest / 2, 0) * second : INT64_MIN);
    bind_text(rows.get(), 4, user);
    bind_text(rows.get(), 5, first);
    bind_text(rows.get(), 6, beyond);
    bind_text(rows.get(), 7, event);
    sqlite3_bind_int64(rows.get(), 8, whole(from_end ? "last" : "limit", 1, longest_page, longest_page));
    Json page = Json::array();
    while (step(rows)) {
        const auto text = [&](int column) {
            const std::string_view value = column_text(rows.get(), column);
            return value.empty() ? Json() : Json(value);
        };
        page.push_back({{"number", sqlite3_column_int64(rows.get(), 0)},
                        {"time", in_seconds(sqlite3_column_int64(rows.get(), 1))},
                        {"age", in_seconds(now - sqlite3_column_int64(rows.get(), 2))},
                        {"event", text(3)},
                        {"user", text(4)},
                        {"by_kind", text(5)},
                        {"by", text(6)},
                        {"text", text(7)}});
    }
    if (from_end) std::reverse(page.begin(), page.end());
    return page;
}

Statement IncidentFile::prepare(const std::string& sql) {
    sqlite3_stmt* statement = nullptr;
    sqlite3_prepare_v2(database_.get(), sql.c_str(), -1, &statement, nullptr);
    return Statement(statement);
}

/// True when there is a row. A statement that could not be prepared fails here.
bool IncidentFile::step(const Statement& statement) {
    const int result = statement ? sqlite3_step(statement.get()) : sqlite3_errcode(database_.get());
    if (result == SQLITE_ROW || result == SQLITE_DONE) return result == SQLITE_ROW;
    const char* cause = sqlite3_errmsg(database_.get());
    if (result == SQLITE_CORRUPT || result == SQLITE_NOTADB)
        throw Damaged(Fault::storage, "the incident log {} is damaged ({})", path_, cause);
    throw Error(Fault::storage, "cannot use the incident log {}: {}", path_, cause);
}

/// The first value of the first row, or 0.
int64_t IncidentFile::query(const std::string& sql) {
    const Statement statement = prepare(sql);
    return step(statement) ? sqlite3_column_int64(statement.get(), 0) : 0;
}

}  // namespace iops

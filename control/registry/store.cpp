#include "control/registry/store.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <zlib.h>

#include <filesystem>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"

namespace iops {
namespace {

constexpr int application_id = 0x494f5053;  // "IOPS"

/// SQLite checks its own structure, but not the bytes inside a value.
int64_t checksum(std::string_view body) {
    return static_cast<int64_t>(crc32_z(0, reinterpret_cast<const Bytef*>(body.data()), body.size()));
}

}  // namespace

Store::Store(const std::string& directory, Registry& registry) : path_(directory + "/state.db") {
    if (!std::filesystem::exists(path_)) create(directory);
    // SQLite would take an empty file for a new database, and delete the log beside it.
    if (std::filesystem::file_size(path_) == 0) damaged("it is empty");
    open(path_);
    sqlite3_db_config(database_.get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);  // NOLINT(*-vararg)
    verify();
    size_t loaded = 0;
    for_each_kind([&]<class T>() { loaded += load<T>(registry); });
    if (std::to_string(loaded) != query("SELECT count(*) FROM records")) damaged("a record is of no known kind");

    sqlite3_db_config(database_.get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0, nullptr);  // NOLINT(*-vararg)
    query("PRAGMA synchronous = FULL");
    query("PRAGMA journal_size_limit = 16777216");
    upsert_ = prepare("INSERT OR REPLACE INTO records (row, kind, body, crc32) VALUES (?, ?, ?, ?)");
    delete_ = prepare("DELETE FROM records WHERE row = ?");
}

/// Builds it under another name, so that a power cut leaves either no store or a whole one.
void Store::create(const std::string& directory) {
    const std::string draft = path_ + ".new";
    for (const char* suffix : {"", "-journal", "-wal", "-shm"}) unlink((draft + suffix).c_str());
    for (const char* suffix : {"-wal", "-shm"})
        std::ignore = rename((path_ + suffix).c_str(), (path_ + suffix + ".orphan").c_str());
    if (!Fd(::open(draft.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600)))
        throw system_failure("cannot create {}", draft);
    open(draft);
    query(fmt::format("PRAGMA application_id = {}", application_id).c_str());
    query(fmt::format("PRAGMA user_version = {}", format_version).c_str());
    query(
        "CREATE TABLE records (row INTEGER PRIMARY KEY, kind TEXT NOT NULL, body TEXT NOT NULL, crc32 INTEGER NOT "
        "NULL)");
    query("PRAGMA journal_mode = WAL");
    database_.reset();
    const Fd folder(::open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (rename(draft.c_str(), path_.c_str()) != 0 || fsync(folder.get()) != 0)
        throw system_failure("cannot create {}", path_);
}

void Store::open(const std::string& path) {
    sqlite3* opened = nullptr;
    const int result = sqlite3_open_v2(path.c_str(), &opened, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, nullptr);
    database_.reset(opened);
    if (result != SQLITE_OK) fail();
    sqlite3_busy_timeout(opened, 2000);
}

void Store::verify() {
    if (query("PRAGMA application_id") != std::to_string(application_id)) damaged("it is not ours");
    if (const std::string version = query("PRAGMA user_version"); version != std::to_string(format_version)) {
        throw Error(Fault::storage,
                    "{} has format version {}, and this release reads version {}; it is untouched, so run "
                    "the release that wrote it",
                    path_, version, format_version);
    }
    if (const std::string finding = query("PRAGMA quick_check(1)"); finding != "ok") damaged(finding);
}

template <class T>
size_t Store::load(Registry& registry) {
    const Statement rows = prepare("SELECT row, body, crc32 FROM records WHERE kind = ?");
    bind_text(rows.get(), 1, Kind<T>::name);
    size_t count = 0;
    for (; step(rows); count++) {
        const int64_t row = sqlite3_column_int64(rows.get(), 0);
        const std::string_view body = column_text(rows.get(), 1);
        try {
            if (checksum(body) != sqlite3_column_int64(rows.get(), 2)) throw Error("it fails its checksum");
            T entity = from_stamped_record<T>(Json::parse(body));
            entity.row = row;
            registry.restore(std::move(entity));
        } catch (const std::exception& error) {
            damaged(fmt::format("row {}: {}", row, error.what()));
        }
    }
    return count;
}

void Store::save(const std::function<void(const Write&)>& fill) {
    try {
        query("BEGIN IMMEDIATE");
        fill([this](const AnyChange& any) { std::visit([this](const auto& change) { this->write(change); }, any); });
        query("COMMIT");
    } catch (const Error&) {
        sqlite3_exec(database_.get(), "ROLLBACK", nullptr, nullptr, nullptr);
        // Moving the log into the database lets the next change reuse the log's space.
        sqlite3_wal_checkpoint_v2(database_.get(), nullptr, SQLITE_CHECKPOINT_RESTART, nullptr, nullptr);
        throw;
    }
}

template <class T>
void Store::write(const Change<T>& change) {
    if (change.transient) return;
    if (change.before && change.after && change.before->row != change.after->row) write<T>({change.before, nullptr});
    const Statement& statement = change.after ? upsert_ : delete_;
    const std::string body = change.after ? to_line(to_stamped_record(*change.after)) : "";
    sqlite3_reset(statement.get());
    sqlite3_bind_int64(statement.get(), 1, change.subject().row);
    if (change.after) {
        bind_text(statement.get(), 2, Kind<T>::name);
        bind_text(statement.get(), 3, body);
        sqlite3_bind_int64(statement.get(), 4, checksum(body));
    }
    step(statement);
}

Statement Store::prepare(const char* sql) {
    sqlite3_stmt* statement = nullptr;
    if (sqlite3_prepare_v2(database_.get(), sql, -1, &statement, nullptr) != SQLITE_OK) fail();
    return Statement(statement);
}

/// True when there is a row.
bool Store::step(const Statement& statement) {
    const int result = sqlite3_step(statement.get());
    if (result != SQLITE_ROW && result != SQLITE_DONE) fail();
    return result == SQLITE_ROW;
}

/// The first value of the first row, if any.
std::string Store::query(const char* sql) {
    const Statement statement = prepare(sql);
    std::string first = step(statement) ? std::string(column_text(statement.get(), 0)) : "";
    while (sqlite3_stmt_busy(statement.get()) != 0 && step(statement)) {
    }
    return first;
}

void Store::fail() {
    const int code = sqlite3_errcode(database_.get());
    const std::string cause = sqlite3_errmsg(database_.get());
    if (code == SQLITE_CORRUPT || code == SQLITE_NOTADB || code == SQLITE_ERROR) damaged(cause);
    const int system_code = code == SQLITE_IOERR || code == SQLITE_CANTOPEN ? sqlite3_system_errno(database_.get()) : 0;
    throw Error(Fault::storage, "cannot use the store {}: {}{}", path_, cause,
                system_code != 0 ? " (" + errno_text(system_code) + ")" : "");
}

void Store::damaged(std::string_view how) const {
    throw Error(
        Fault::storage,
        "the store {} is damaged ({}). It is untouched, and a running data plane forwards on. Put a backup in its "
        "place, or move it away and load an export with `iopsctl batch`",
        path_, printable(how));
}

}  // namespace iops

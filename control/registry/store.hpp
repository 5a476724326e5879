// The registry on disk, in SQLite. docs/operations.md describes the format.
#pragma once

#include "control/registry/registry.hpp"
#include "control/registry/sqlite.hpp"

namespace iops {

class Store {
public:
    /// Kept in the database's user_version.
    static constexpr int format_version = 1;

    /// Makes the store if there is none, and loads it into the registry.
    /// Throws Error, and writes nothing, if it is damaged or of a later format.
    Store(const std::string& directory, Registry& registry);

    using Write = std::function<void(const AnyChange&)>;
    /// All the changes that `fill` writes are on disk when it returns, and none when it throws Error.
    void save(const std::function<void(const Write&)>& fill);

private:
    void create(const std::string& directory);
    void open(const std::string& path);
    void verify();
    template <class T>
    size_t load(Registry& registry);
    template <class T>
    void write(const Change<T>& change);
    Statement prepare(const char* sql);
    bool step(const Statement& statement);
    std::string query(const char* sql);
    [[noreturn]] void fail();
    [[noreturn]] void damaged(std::string_view how) const;

    std::string path_;
    Database database_;
    Statement upsert_;
    Statement delete_;
};

}  // namespace iops

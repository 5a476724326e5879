// One table of the configuration file. It remembers which keys were asked for, so that the rest are errors.
#pragma once

#include <toml++/toml.h>

#include <functional>
#include <string>
#include <vector>

#include "common/config/tuning.hpp"
#include "common/error.hpp"

namespace iops {

class Section {
public:
    Section(const toml::table* table, std::string name, std::string path)
        : table_(table), name_(std::move(name)), path_(std::move(path)) {}

    [[nodiscard]] bool present() const { return table_ != nullptr; }
    [[nodiscard]] bool has(std::string_view key) const { return present() && table_->contains(key); }
    Section section(const std::string& key);

    // Each of these does nothing when the key is missing, and adds the line to an Error that `use` throws.
    using UseText = std::function<void(const std::string&)>;
    void text(const std::string& key, const UseText& use);
    void text(const std::string& key, std::string& value);
    void texts(const std::string& key, size_t most, const UseText& use);
    void number(const std::string& key, uint64_t least, uint64_t most, const std::function<void(uint64_t)>& use);
    void numbers(const std::string& key, size_t most, const std::function<void(uint64_t)>& use);
    void domain(const std::string& key, std::string& value);
    /// The live settings whose keys start with this table's name.
    void settings(Tuning& tuning);
    void flag(const std::string& key, bool& value);
    /// A string or a whole number, as text.
    void scalar(const std::string& key, const UseText& use);

    /// An Error at the line of `key`, or of the table when the key is missing.
    [[nodiscard]] Error error(std::string_view key, std::string_view message) const;
    void refuse_unknown_keys() const;

private:
    using UseNode = std::function<void(const toml::node&)>;
    void visit(const std::string& key, const UseNode& use);
    void visit_each(const std::string& key, size_t most, const UseNode& use);
    void blame(const toml::node& node, std::string_view key, const UseNode& use) const;
    [[nodiscard]] Error error_at(const toml::node* node, std::string_view key, std::string_view message) const;

    const toml::table* table_;
    std::string name_;
    std::string path_;
    std::vector<std::string> known_;
};

}  // namespace iops

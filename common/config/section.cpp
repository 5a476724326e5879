#include "common/config/section.hpp"

#include <algorithm>

#include "common/text.hpp"

namespace iops {
namespace {

const std::string& text_of(const toml::node& node) {
    if (!node.is_string()) throw Error("expected text in quotes");
    const std::string& text = node.as_string()->get();
    if (printable(text) != text) throw Error("{} holds a control character", quote(text));
    return text;
}

uint64_t number_of(const toml::node& node, uint64_t least, uint64_t most) {
    if (!node.is_integer()) throw Error("expected a whole number, without quotes");
    return parse_number(std::to_string(node.as_integer()->get()), least, most, "it");
}

}  // namespace

Section Section::section(const std::string& key) {
    const toml::table* table = nullptr;
    visit(key, [&](const toml::node& node) {
        table = node.as_table();
        if (table == nullptr) throw Error("expected a table, written [{}]", key);
    });
    return {table, name_.empty() ? key : name_ + "." + key, path_};
}

void Section::text(const std::string& key, const UseText& use) {
    visit(key, [&](const toml::node& node) { use(text_of(node)); });
}

void Section::text(const std::string& key, std::string& value) {
    text(key, [&](const std::string& given) {
        if (given.empty()) throw Error("it is empty");
        value = given;
    });
}

void Section::texts(const std::string& key, size_t most, const UseText& use) {
    visit_each(key, most, [&](const toml::node& node) { use(text_of(node)); });
}

void Section::number(const std::string& key, uint64_t least, uint64_t most, const std::function<void(uint64_t)>& use) {
    visit(key, [&](const toml::node& node) { use(number_of(node, least, most)); });
}

void Section::numbers(const std::string& key, size_t most, const std::function<void(uint64_t)>& use) {
    visit_each(key, most, [&](const toml::node& node) { use(number_of(node, 0, UINT32_MAX)); });
}

void Section::domain(const std::string& key, std::string& value) {
    text(key, [&](const std::string& given) {
        if (given.empty() || given.size() > 255 ||
            lower(given).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789.-") != std::string::npos) {
            throw Error("{} is not a domain name", quote(given));
        }
        value = given;
    });
}

void Section::settings(Tuning& tuning) {
    for (const Setting& setting : iops::settings()) {
        if (!setting.key.starts_with(name_ + ".")) continue;
        scalar(setting.key.substr(name_.size() + 1), [&](const auto& given) { setting.set(tuning, given); });
    }
}

void Section::flag(const std::string& key, bool& value) {
    visit(key, [&](const toml::node& node) {
        if (!node.is_boolean()) throw Error("expected true or false");
        value = node.as_boolean()->get();
    });
}

void Section::scalar(const std::string& key, const UseText& use) {
    visit(key, [&](const toml::node& node) {
        use(node.is_integer() ? std::to_string(node.as_integer()->get()) : text_of(node));
    });
}

Error Section::error(std::string_view key, std::string_view message) const {
    return error_at(has(key) ? table_->get(key) : table_, key, message);
}

void Section::refuse_unknown_keys() const {
    if (!present()) return;
    for (const auto& [key, node] : *table_) {
        if (std::find(known_.begin(), known_.end(), key.str()) == known_.end()) {
            throw error_at(&node, key.str(), "unknown key" + suggestion(key.str(), known_));
        }
    }
}

void Section::visit(const std::string& key, const UseNode& use) {
    known_.push_back(key);
    if (has(key)) blame(*table_->get(key), key, use);
}

void Section::visit_each(const std::string& key, size_t most, const UseNode& use) {
    const toml::array* list = nullptr;
    visit(key, [&](const toml::node& node) {
        list = node.as_array();
        if (list == nullptr) throw Error("expected a list in square brackets");
        if (list->empty() || list->size() > most) throw Error("expected 1 to {} entries", most);
    });
    if (list == nullptr) return;
    for (const toml::node& node : *list) blame(node, key, use);
}

void Section::blame(const toml::node& node, std::string_view key, const UseNode& use) const {
    try {
        use(node);
    } catch (const Error& cause) {
        throw error_at(&node, key, cause.what());
    }
}

Error Section::error_at(const toml::node* node, std::string_view key, std::string_view message) const {
    const unsigned line = node != nullptr ? std::max(node->source().begin.line, 1U) : 1;
    return Error("{}:{}: {}{}{}: {}", path_, line, name_, name_.empty() ? "" : ".", printable(key), message);
}

}  // namespace iops

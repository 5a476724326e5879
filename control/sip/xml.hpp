// Reading and writing the elements of one XML namespace. pugixml itself knows nothing of namespaces.
#pragma once

#include <pugixml.hpp>
#include <sstream>
#include <vector>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::sip {

class XmlReader {
public:
    XmlReader(std::string_view xml, std::string_view name_space, std::string_view root_name) : name_space_(name_space) {
        const pugi::xml_parse_result result =
            document_.load_buffer(xml.data(), xml.size(), pugi::parse_default | pugi::parse_doctype);
        if (!result) throw Error("the XML is not well formed: {} at byte {}", result.description(), result.offset);
        for (const pugi::xml_node& node : document_.children()) {
            if (node.type() == pugi::node_doctype) throw Error("the XML must have no DOCTYPE");
            if (node.type() == pugi::node_element && node != root()) throw Error("the XML has more than one root");
        }
        if (!is_named(root(), root_name))
            throw Error("the XML's root must be <{}> in the namespace {}", root_name, name_space);
    }

    [[nodiscard]] pugi::xml_node root() const { return document_.document_element(); }

    [[nodiscard]] std::vector<pugi::xml_node> all(const pugi::xml_node& parent, std::string_view name, size_t least,
                                                  size_t most) const {
        std::vector<pugi::xml_node> found;
        for (const pugi::xml_node& child : parent.children()) {
            if (is_named(child, name)) found.push_back(child);
            if (found.size() > most) break;
        }
        if (found.size() < least || found.size() > most)
            throw Error("there must be {} to {} <{}> elements", least, most, name);
        return found;
    }
    [[nodiscard]] std::vector<std::string> texts(const pugi::xml_node& parent, std::string_view name, size_t least,
                                                 size_t most) const {
        std::vector<std::string> found;
        for (const pugi::xml_node& element : all(parent, name, least, most)) found.push_back(text(element));
        return found;
    }

    /// Every text that we read is a name or a number, so it is short and printable.
    static std::string text(const pugi::xml_node& element) {
        std::string joined;
        for (const pugi::xml_node& child : element.children()) {
            if (child.type() == pugi::node_pcdata || child.type() == pugi::node_cdata) joined += child.value();
        }
        std::string trimmed(trim(joined));
        if (trimmed.empty() || trimmed.size() > 255 || printable(trimmed) != trimmed) {
            throw Error("<{}> must hold 1 to 255 bytes of printable text", printable(element.name()));
        }
        return trimmed;
    }
    static std::string attribute(const pugi::xml_node& element, const char* name) {
        return std::string(trim(element.attribute(name).value()));
    }

private:
    [[nodiscard]] bool is_named(const pugi::xml_node& element, std::string_view local_name) const {
        const std::string_view name = element.name();
        const size_t colon = name.find(':');
        if (element.type() != pugi::node_element || name.substr(colon + 1) != local_name) return false;
        const std::string declaration =
            colon == std::string_view::npos ? "xmlns" : "xmlns:" + std::string(name.substr(0, colon));
        for (pugi::xml_node scope = element; !scope.empty(); scope = scope.parent()) {
            if (const pugi::xml_attribute declared = scope.attribute(declaration.c_str()))
                return declared.value() == name_space_;
        }
        return false;
    }

    std::string_view name_space_;
    pugi::xml_document document_;
};

class XmlWriter {
public:
    XmlWriter(const char* name_space, const char* root_name) : root(document_.append_child(root_name)) {
        set(root, "xmlns", name_space);
    }

    static pugi::xml_node add(pugi::xml_node parent, const char* name, std::string_view text = {}) {
        const pugi::xml_node element = parent.append_child(name);
        if (!text.empty()) element.text().set(text.data(), text.size());
        return element;
    }
    /// Leaves an empty value out.
    static void set(pugi::xml_node element, const char* name, std::string_view value) {
        if (!value.empty()) element.append_attribute(name).set_value(value.data(), value.size());
    }
    [[nodiscard]] std::string text() const {
        std::ostringstream out;
        document_.save(out, "", pugi::format_raw | pugi::format_no_declaration);
        return out.str();
    }

private:
    pugi::xml_document document_;

public:
    const pugi::xml_node root;
};

}  // namespace iops::sip

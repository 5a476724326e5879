#include "control/sip/multipart.hpp"

#include <sofia-sip/msg_header.h>

#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr size_t most_parts = 8;

/// Removes the first line from `text`, and returns it without its end.
std::string_view take_line(std::string_view& text) {
    std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (line.ends_with('\r')) line.remove_suffix(1);
    return line;
}

Part part_from(std::string_view text) {
    Part part;
    for (std::string_view line = take_line(text); !line.empty(); line = take_line(text)) {
        const size_t colon = line.find(':');
        if (colon == std::string_view::npos || lower(trim(line.substr(0, colon))) != "content-type") continue;
        line.remove_prefix(colon + 1);
        part.type = lower(trim(line.substr(0, line.find(';'))));
    }
    part.body = text;
    return part;
}

/// Sofia's own parser aborts the process on some malformed bodies. GMime would bring GLib and GnuPG's library into the
/// daemon, and forgives a body with no last delimiter, which we have to refuse.
std::vector<Part> split_parts(std::string_view body, const std::string& delimiter) {
    std::vector<Part> parts;
    const char* start = nullptr;
    while (!body.empty()) {
        const std::string_view line = take_line(body);
        if (!line.starts_with(delimiter)) continue;
        const std::string_view tail = trim(line.substr(delimiter.size()));
        if (!tail.empty() && tail != "--") continue;
        if (parts.size() == most_parts) throw Error("a body has at most {} parts", most_parts);
        if (start != nullptr) parts.push_back(part_from({start, line.data()}));
        if (tail == "--" && !parts.empty()) return parts;
        start = body.data();
    }
    throw Error("the multipart body is not well formed");
}

}  // namespace

Content to_content(const std::vector<Part>& parts) {
    if (parts.size() == 1) return {{}, parts[0].type, parts[0].body};
    const std::string boundary = random_hex(6);
    std::string body;
    for (const Part& part : parts)
        body += fmt::format("--{}\r\nContent-Type: {}\r\n\r\n{}\r\n", boundary, part.type, part.body);
    return {{}, "multipart/mixed;boundary=" + boundary, fmt::format("{}--{}--\r\n", body, boundary)};
}

std::vector<Part> parts_of(const sip_t* message) {
    const sip_content_type_t* header = message->sip_content_type;
    const std::string type = header != nullptr && header->c_type != nullptr ? lower(header->c_type) : "";
    if (header == nullptr || !type.starts_with("multipart/")) return {{type, std::string(body_of(message))}};
    const char* named = msg_params_find(header->c_params, "boundary");
    if (named == nullptr) throw Error("the multipart body has no boundary");
    std::string boundary = named;
    std::erase(boundary, '"');
    return split_parts(body_of(message), "--" + boundary);
}

}  // namespace iops::sip

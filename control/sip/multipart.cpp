#include "control/sip/multipart.hpp"

#include <zlib.h>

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

/// The value of a parameter in a Content-Type, without its quotes.
std::string parameter_of(std::string_view header, std::string_view name) {
    for (size_t at = header.find(';'); at != std::string_view::npos; at = header.find(';', at + 1)) {
        const std::string_view rest = header.substr(at + 1);
        const size_t equals = rest.find('=');
        if (equals == std::string_view::npos || lower(trim(rest.substr(0, equals))) != name) continue;
        const std::string_view value = trim(rest.substr(equals + 1));
        return std::string(value.starts_with('"') ? value.substr(1, value.find('"', 1) - 1)
                                                  : trim(value.substr(0, value.find(';'))));
    }
    return {};
}

/// A character set in the header counts for more than the XML's own word (RFC 7303 3.2).
Part part_of_type(std::string_view header, std::string body) {
    const std::string type = lower(trim(header.substr(0, header.find(';'))));
    const std::string charset = lower(parameter_of(header, "charset"));
    const auto is_ascii = [](char byte) { return byte != 0 && static_cast<uint8_t>(byte) < 0x80; };
    if (!type.ends_with("xml") || charset.empty() || charset == "utf-8" || std::ranges::all_of(body, is_ascii))
        return {type, std::move(body)};
    try {
        body = decode_text(std::move(body), charset);
    } catch (const Error&) {
        throw Refusal(415, fmt::format("the body cannot be read as {}", quote(charset)));
    }
    if (const size_t end = body.find("?>"); body.starts_with("<?xml") && end != std::string::npos)
        body.erase(0, end + 2);
    return {type, std::move(body)};
}

Part part_from(std::string_view text) {
    std::string type;
    bool is_in_type = false;
    for (std::string_view line = take_line(text); !line.empty(); line = take_line(text)) {
        const size_t colon = line.find(':');
        const bool is_named = colon != std::string_view::npos && lower(trim(line.substr(0, colon))) == "content-type";
        const bool is_folded = is_in_type && (line.starts_with(' ') || line.starts_with('\t'));
        is_in_type = is_named || is_folded;
        if (is_folded) {
            type += line;
        } else if (is_named) {
            type = line.substr(colon + 1);
        }
    }
    // The line end before a delimiter belongs to that, and would be half a character in UTF-16.
    for (const char end : {'\n', '\r'}) {
        if (text.ends_with(end)) text.remove_suffix(1);
    }
    return part_of_type(type, std::string(text));
}

std::string inflated(std::string_view packed) {
    constexpr int gzip_or_zlib = MAX_WBITS + 32;
    std::string plain(max_message_bytes, '\0');
    z_stream stream{};
    stream.next_in = reinterpret_cast<const Bytef*>(packed.data());
    stream.avail_in = static_cast<uInt>(packed.size());
    stream.next_out = reinterpret_cast<Bytef*>(plain.data());
    stream.avail_out = static_cast<uInt>(plain.size());
    const bool is_whole = inflateInit2(&stream, gzip_or_zlib) == Z_OK && inflate(&stream, Z_FINISH) == Z_STREAM_END;
    inflateEnd(&stream);
    if (!is_whole && stream.avail_out == 0)
        throw Refusal(413, fmt::format("the body unpacks to over {} bytes", plain.size()));
    if (!is_whole) throw Error("the body is not packed as its Content-Encoding says");
    return plain.substr(0, stream.total_out);
}

std::string unpacked_body(const sip_t* message) {
    std::string body(body_of(message));
    const sip_content_encoding_t* header = body.empty() ? nullptr : message->sip_content_encoding;
    bool is_packed = false;
    for (const msg_param_t* each = header != nullptr ? header->k_items : nullptr; each != nullptr && *each != nullptr;
         each++) {
        const std::string coding = lower(*each);
        if (coding == "identity") continue;
        if (std::exchange(is_packed, true) || (coding != "gzip" && coding != "deflate"))
            throw Refusal(415, "the body's encoding is not known", {"Accept-Encoding: gzip, deflate, identity"});
    }
    return is_packed ? inflated(body) : body;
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
        body += fmt::format("--{}\r\nContent-Type: {}\r\n{}\r\n{}\r\n", boundary, part.type,
                            part.is_rendered ? "Content-Disposition: render\r\n" : "", part.body);
    return {{}, "multipart/mixed;boundary=" + boundary, fmt::format("{}--{}--\r\n", body, boundary)};
}

std::vector<Part> parts_of(const sip_t* message) {
    const std::string header = header_text(message->sip_content_type);
    std::string body = unpacked_body(message);
    if (!lower(header).starts_with("multipart/")) return {part_of_type(header, std::move(body))};
    const std::string boundary = parameter_of(header, "boundary");
    if (boundary.empty()) throw Error("the multipart body has no boundary");
    return split_parts(body, "--" + boundary);
}

}  // namespace iops::sip

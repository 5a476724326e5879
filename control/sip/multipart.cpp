#include "control/sip/multipart.hpp"

#include <sofia-sip/msg_mime.h>
#include <sofia-sip/sip_header.h>

#include "common/digest.hpp"
#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr size_t most_parts = 8;

std::string type_named(const msg_content_type_t* header) {
    return header != nullptr && header->c_type != nullptr ? lower(header->c_type) : "";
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
    const std::string type = type_named(message->sip_content_type);
    if (!type.starts_with("multipart/") || body_of(message).empty()) return {{type, std::string(body_of(message))}};
    const Home home = make_home();
    // Sofia parses in place.
    msg_payload_t* copy =
        sip_payload_create(home.get(), body_of(message).data(), static_cast<isize_t>(body_of(message).size()));
    std::vector<Part> parts;
    for (const msg_multipart_t* each = msg_multipart_parse(home.get(), message->sip_content_type, copy);
         each != nullptr; each = each->mp_next) {
        if (parts.size() == most_parts) throw Error("a body has at most {} parts", most_parts);
        const msg_payload_t* payload = each->mp_payload;
        parts.push_back({type_named(each->mp_content_type),
                         payload != nullptr ? std::string(payload->pl_data, payload->pl_len) : ""});
    }
    if (parts.empty()) throw Error("the multipart body is not well formed");
    return parts;
}

}  // namespace iops::sip

// Fuzzes our reading of what is said about bearers: MESSAGE bodies, and Map and Unmap.
#include <sofia-sip/msg.h>
#include <sofia-sip/sip_header.h>
#include <sofia-sip/sip_parser.h>

#include "common/error.hpp"
#include "common/handle.hpp"
#include "control/registry/subchannel.hpp"
#include "control/sip/multipart.hpp"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace iops;
    decode_mapping({data, size});

    const std::string text = fmt::format(
        "MESSAGE sip:x SIP/2.0\r\nContent-Type: multipart/mixed;boundary=b\r\n{}Content-Length: {}\r\n\r\n{}",
        size != 0 && data[0] == 0x1f ? "Content-Encoding: gzip\r\n" : "", size,
        std::string_view(reinterpret_cast<const char*>(data), size));
    const Handle<msg_t, msg_destroy> message(
        msg_make(sip_default_mclass(), 0, text.data(), static_cast<ssize_t>(text.size())));
    const auto attempt = [&](auto read) -> decltype(read({})) {
        try {
            return read(sip::parts_of(sip_object(message.get())));
        } catch (const Error&) {
            return {};
        }
    };
    attempt(sip::read_announcements);
    for (const ListeningReport& report : attempt(sip::read_reports)) {
        if (report.tmgis.empty()) continue;
        const sip::Part part = sip::to_part(report);
        if (sip::to_part(sip::read_reports({part}).at(0)).body != part.body) throw Error("it does not read back");
    }
    return 0;
}

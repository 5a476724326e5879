// Fuzzes what a 5G peer may call us back with: a whole HTTP/2 connection, or one body.
#include "control/peers/sbi/connection.hpp"
#include "control/peers/sbi/events.hpp"

namespace {

using namespace iops;

int status_for(const std::string& body) {
    try {
        const Json json = sbi::parse_body(body);
        if (json.contains("eventList")) return sbi::session_news_in(json["eventList"], "000001").empty() ? 404 : 204;
        return sbi::qos_loss_in(json).empty() ? 404 : 204;
    } catch (const std::exception&) {
        return 400;
    }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    const std::string text(reinterpret_cast<const char*>(data), size);
    status_for(text);
    sbi::Connection connection([](const sbi::Connection::Request& request) {
        return sbi::Connection::Response{status_for(request.body), request.path};
    });
    connection.receive(text.substr(0, size / 2));
    connection.receive(text.substr(size / 2));
    return 0;
}

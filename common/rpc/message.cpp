#include "common/rpc/message.hpp"

namespace iops::rpc {
namespace {

constexpr int max_depth = 16;

/// Copying and printing JSON recurse, so depth is bounded before anything is built.
bool is_too_deep(std::string_view line) {
    int depth = 0;
    bool in_string = false;
    for (size_t at = 0; at < line.size(); at++) {
        const char letter = line[at];
        if (in_string) {
            if (letter == '\\') at++;
            in_string = letter != '"';
        } else if (letter == '"') {
            in_string = true;
        } else if (letter == '[' || letter == '{') {
            if (++depth > max_depth) return true;
        } else if (letter == ']' || letter == '}') {
            depth--;
        }
    }
    return false;
}

Request flawed(Error flaw) {
    Request request;
    request.flaw = std::move(flaw);
    return request;
}

Request read_request(Json& value) {
    if (!value.is_object()) return flawed({Fault::request, "a request is a JSON object"});
    const auto id = value.find("id");
    if (id != value.end() && (id->is_structured() || id->is_boolean())) {
        return flawed({Fault::request, "id must be a string or a number"});
    }
    Request request;
    if (id != value.end()) request.id = std::move(*id);
    const Json& method = value["method"];
    if (value["jsonrpc"] != "2.0" || !method.is_string()) {
        request.flaw = Error(Fault::request, R"(a request needs "jsonrpc": "2.0" and a "method")");
        return request;
    }
    if (id == value.end()) request.id.reset();
    request.method = method.get<std::string>();
    request.params = std::move(value["params"]);
    return request;
}

}  // namespace

Message parse_line(std::string_view line) {
    if (is_too_deep(line)) return {{flawed({Fault::parse, "the JSON is nested more than {} deep", max_depth})}};
    Json value = Json::parse(line, nullptr, false);
    if (value.is_discarded()) return {{flawed({Fault::parse, "the line is not JSON"})}};
    Message message;
    if (!value.is_array()) {
        message.requests.push_back(read_request(value));
        return message;
    }
    if (value.empty() || value.size() > max_batch) {
        return {{flawed({Fault::request, "an array holds 1 to {} requests", max_batch})}};
    }
    message.is_batch = true;
    for (Json& each : value) message.requests.push_back(read_request(each));
    return message;
}

std::string format_response(const Json& id, const Outcome& outcome) {
    const auto* error = std::get_if<Error>(&outcome);
    return fmt::format(R"({{"jsonrpc":"2.0","id":{},"{}":{}}})", to_line(id), error != nullptr ? "error" : "result",
                       error != nullptr
                           ? to_line({{"code", static_cast<int>(error->fault())}, {"message", error->what()}})
                           : to_line(std::get<Json>(outcome)));
}

}  // namespace iops::rpc

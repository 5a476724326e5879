// JSON-RPC 2.0 messages, apart from how they travel.
#pragma once

#include <variant>

#include "common/error.hpp"
#include "common/json.hpp"

namespace iops::rpc {

inline constexpr size_t max_line_bytes = 4 << 20;
inline constexpr size_t max_batch = 1000;

using Outcome = std::variant<Json, Error>;

struct Request {
    std::optional<Json> id = Json();  ///< nothing: a notification, which gets no answer
    std::string method;
    Json params;
    std::optional<Error> flaw;  ///< it is not a request, and this is the answer
};

/// What one line holds. Never throws: a bad line is one flawed request.
struct Message {
    std::vector<Request> requests;
    bool is_batch = false;
};
Message parse_line(std::string_view line);

std::string format_response(const Json& id, const Outcome& outcome);

/// Runs `work` and catches what it throws.
template <class Work>
Outcome attempt(Work&& work) {
    try {
        return Outcome(std::in_place_type<Json>, work());
    } catch (const Error& error) {
        return error;
    } catch (const std::exception& error) {
        return Error(Fault::internal, "{}", error.what());
    }
}

}  // namespace iops::rpc

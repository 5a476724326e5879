#include "control/peers/sbi/service.hpp"

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::sbi {
namespace {

/// The words of a ProblemDetails, if the body is one.
std::string details_in(const std::string& body) {
    const Json problem = Json::parse(body, nullptr, false);
    std::string words;
    for (const char* key : {"cause", "title", "detail"}) {
        if (problem.contains(key) && problem[key].is_string()) words += " " + quote(problem[key].get<std::string>());
    }
    return words;
}

}  // namespace

Service::Service(const SbiPeer& peer, std::string title, std::string standard, Contact& contact, EventLoop& loop,
                 Nanos timeout)
    : peer_(peer), title_(std::move(title)), standard_(std::move(standard)), contact_(contact), http_(loop, timeout) {
    contact.ready = true;
}

void Service::ask(Http::Request request, Done done, Read read) {
    request.url.insert(0, peer_.url);
    http_.send(request, [this, done = std::move(done), read = std::move(read)](const Http::Response& response) {
        done(reply_to(response, read));
    });
}

Reply Service::reply_to(const Http::Response& response, const Read& read) {
    using Result = Reply::Result;
    contact_.problem = response.status != 0 ? "" : fmt::format("no answer from {}: {}", title_, response.failure);
    if (response.status == 0) return {Result::unknown, contact_.problem};
    const bool is_busy = response.status == 503 || response.status == 429;
    if (is_busy) contact_.quiet_until = std::max(contact_.quiet_until, monotonic_now() + response.retry_after);
    if (response.status / 100 != 2 && (response.status != 303 || !read)) {
        return {.result = response.status == 404 ? Result::gone : Result::refused,
                .cause = fmt::format("{} answered {}{}", title_, response.status, details_in(response.body)),
                .is_passing = is_busy || response.status >= 500};
    }
    Reply reply;
    try {
        if (read) read(response, reply);
    } catch (const std::exception& error) {
        const bool is_ours = dynamic_cast<const Error*>(&error) != nullptr;
        reply.result = Result::unknown;
        reply.cause = fmt::format("the answer of {} is of no use: {}", title_,
                                  is_ours ? error.what() : "it is not the JSON of " + standard_);
    }
    return reply;
}

std::string reference_in(const std::string& uri) {
    std::string reference = uri.substr(uri.rfind('/') + 1);
    if (reference.empty() || reference.size() > 255 || reference.starts_with('.') ||
        lower(reference).find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-._~%:") != std::string::npos) {
        throw Error("its Location names no session");
    }
    return reference;
}

Json slice_json(const Slice& slice) {
    Json json = {{"sst", slice.type}};
    if (!slice.differentiator.empty()) json["sd"] = slice.differentiator;
    return json;
}

Json preemption_json(Priority priority) {
    const bool raised = priority != Priority::normal;
    return {{"preemptCap", raised ? "MAY_PREEMPT" : "NOT_PREEMPT"},
            {"preemptVuln", raised ? "NOT_PREEMPTABLE" : "PREEMPTABLE"}};
}

}  // namespace iops::sbi

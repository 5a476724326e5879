// One peer's service (TS 29.500): what Nmbsmf and N5 have in common.
#pragma once

#include "common/json.hpp"
#include "control/bearers/network.hpp"
#include "control/peers/sbi/http.hpp"

namespace iops::sbi {

inline constexpr const char* json_type = "application/json";

class Service {
public:
    using Done = std::function<void(const Reply&)>;
    /// Reads a 2xx or a 303. It throws for nonsense.
    using Read = std::function<void(const Http::Response&, Reply&)>;

    /// It keeps `contact` up to date. `title` is like "the PCF", and `standard` like "TS 29.514".
    Service(const SbiPeer& peer, std::string title, std::string standard, Contact& contact, EventLoop& loop,
            Nanos timeout);

    /// The request's URL is what follows the peer's.
    void ask(Http::Request request, Done done, Read read = {});

private:
    Reply reply_to(const Http::Response& response, const Read& read);

    const SbiPeer& peer_;
    std::string title_, standard_;
    Contact& contact_;
    Http http_;
};

/// Only the last part is taken from a resource's URI, so that what we store leads to no other host. Throws Error.
std::string reference_in(const std::string& uri);
Json slice_json(const Slice& slice);
/// `preemptCap` and `preemptVuln`.
Json preemption_json(Priority priority);

}  // namespace iops::sbi

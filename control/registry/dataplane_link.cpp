#include "control/registry/dataplane_link.hpp"

#include "common/rpc/client.hpp"

namespace iops {
namespace {

constexpr Nanos dataplane_patience = 2 * second;

}  // namespace

DataplaneLink::DataplaneLink(std::string socket_path)
    : socket_path_(std::move(socket_path)), thread_([this] {
          std::function<void()> next;
          for (calls_.pop(next); next; calls_.pop(next)) std::exchange(next, nullptr)();
      }) {}

void DataplaneLink::stop() {
    if (!thread_.joinable()) return;
    calls_.push({});
    thread_.join();
}

void DataplaneLink::call(std::string method, Json params, Done done) {
    calls_.push([this, method = std::move(method), params = std::move(params), done = std::move(done)] {
        done(call_now(method, params));
    });
}

void DataplaneLink::protect_raised() const {
    // A data plane that is busy still carries it out, and one that is not running reads the table when it starts.
    rpc::attempt([&] { return rpc::Client(socket_path_, "iops-dataplane", 20 * millisecond).call("protect"); });
}

rpc::Outcome DataplaneLink::call_now(const std::string& method, const Json& params) {
    // Calls that queued up behind one that timed out do not each wait again.
    const Nanos start = monotonic_now();
    if (start < silent_until_) return Error(Fault::unavailable, "iops-dataplane does not answer at {}", socket_path_);
    rpc::Outcome outcome = rpc::attempt(
        [&] { return rpc::Client(socket_path_, "iops-dataplane", dataplane_patience).call(method, params); });
    if (monotonic_now() - start >= dataplane_patience) silent_until_ = monotonic_now() + 100 * millisecond;
    return outcome;
}

}  // namespace iops

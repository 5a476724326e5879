#include "control/standby/pair.hpp"

#include <poll.h>
#include <sys/socket.h>

#include "common/text.hpp"
#include "control/standby/merge.hpp"

namespace iops::standby {
namespace {

constexpr size_t most_connections = 8;
}  // namespace

Pair::Pair(Ref<Config> config, const StandbyConfig& link, bool is_active, RegistryThread& registry_thread,
           OnNews on_news)
    : config_(std::move(config)),
      link_(link),
      is_active_(is_active),
      registry_thread_(registry_thread),
      on_news_(std::move(on_news)),
      tls_(read_secret(link.key_file, "standby.key_file", least_key_characters)),
      listener_(listen_at(link.listen)),
      accepting_([this] { accept_all(); }),
      following_([this] { follow_always(); }) {}

Pair::~Pair() {
    tls_.cancel();
    accepting_.join();
    following_.join();
}

Hello Pair::own_hello() {
    Hello hello{is_active_, {}, config_->values};
    registry_thread_.between_commits([&] { hello.seen = history_of(registry_thread_.registry()); });
    return hello;
}

void Pair::accept_all() try {
    std::list<std::future<void>> served;
    while (true) {
        if (!tls_.wait(listener_.get(), POLLIN, monotonic_now() + second)) continue;
        Fd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
        served.remove_if(
            [](const auto& each) { return each.wait_for(std::chrono::seconds(0)) == std::future_status::ready; });
        if (!socket || served.size() == most_connections) continue;
        // What goes wrong before the hello may be a stranger's doing. If it is the other box's, we meet it too when we
        // connect there.
        served.push_back(std::async(std::launch::async, [this, socket = std::move(socket)]() mutable {
            Channel channel = Channel::accept(tls_, std::move(socket));
            serve(channel);
        }));
    }
} catch (const Absent&) {
    return;  // cancelled
}

}  // namespace iops::standby

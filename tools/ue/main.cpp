// iops-ue: a small reference client, for commissioning a site.
#include <poll.h>

#include <CLI/CLI.hpp>
#include <csignal>
#include <deque>

#include "common/error.hpp"
#include "common/text.hpp"
#include "control/registry/records.hpp"
#include "tools/ue/broadcast.hpp"
#include "tools/ue/own_addresses.hpp"
#include "tools/ue/signalling.hpp"

namespace iops::ue {
namespace {

constexpr const char* help_footer = R"(Actions, done in order:
  watch ID               follow a user's address, or how many others are in a group
  priority CLASS         emergency, imminent-peril or normal
  receive RADIO          lte, 5g, all or none: whose bearers reach this handset (at first: none)
  talk TO SECONDS        to a user, a group or an address; prints each listener's loss and delay
  listen SECONDS         only stay; 0 is until Ctrl-C. It answers talkers all the time.
  -                      read more actions from standard input, one a line

Example:
  iops-ue --server 10.200.0.2:5060 --account alice --id sip:alice@iops.example \
      --group sip:fire@iops.example=239.1.0.1 watch sip:bob@iops.example talk sip:fire@iops.example 5)";

volatile std::sig_atomic_t stopping = 0;

class Client {
public:
    Client(const Profile& profile, OwnAddresses& own, uint16_t port)
        : own_(own),
          media_(port),
          signalling_(profile, own.for_signalling()),
          broadcast_(media_, profile.discovery.groups, std::bind_front(&Signalling::report, &signalling_),
                     std::bind_front(&sip::Stack::watch, &signalling_.stack())) {
        signalling_.on_announcement = std::bind_front(&Broadcast::on_announcement, &broadcast_);
        signalling_.stack().watch(media_.fd(), [this] { media_.receive(); });
        signalling_.stack().watch(own_.fd(), [this] { has_moved_ = own_.update() || has_moved_; });
        media_.move_to(own_.for_media(), own_.interface());
    }

    /// False if some talk reached nobody.
    bool run(std::deque<std::string> words) {
        signalling_.join();
        try {
            while (!words.empty() && stopping == 0) act(words);
        } catch (const Error&) {
            signalling_.leave();
            throw;
        }
        media_.report_silent(INT64_MAX);
        signalling_.leave();
        return all_answered_;
    }

private:
    void act(std::deque<std::string>& words) {
        const std::string action = words.front();
        words.pop_front();
        const auto argument = [&] {
            if (words.empty()) throw Error("{} needs more after it; see --help", quote(action));
            std::string word = words.front();
            words.pop_front();
            return word;
        };
        const auto seconds = [&](uint64_t least) {
            return static_cast<Nanos>(parse_number(argument(), least, 86400, "SECONDS")) * second;
        };
        if (action == "watch") return signalling_.watch(argument());
        if (action == "priority") return signalling_.set_priority(parse_priority(argument()));
        if (action == "receive")
            return broadcast_.set_reception(parse_choice<Reception>(argument(), reception_names, "a radio"));
        if (action == "-") return read_action(words);
        if (action == "talk") {
            const Ip to = signalling_.resolve(argument());
            return talk(to, seconds(1));
        }
        if (action != "listen") throw Error("{} is not an action; see --help", quote(action));
        const Nanos time = seconds(0);
        stay_until(time != 0 ? monotonic_now() + time : INT64_MAX);
    }

    void read_action(std::deque<std::string>& words) {
        std::string line;
        for (char letter = 0; letter != '\n' && line.size() < 4096; line += letter) {
            for (pollfd input{STDIN_FILENO, POLLIN, 0}; stopping == 0 && poll(&input, 1, 0) <= 0;)
                stay_until(monotonic_now() + 20 * millisecond);
            if (stopping != 0 || read(STDIN_FILENO, &letter, 1) != 1) break;
        }
        if (!line.empty()) words.emplace_front("-");
        std::istringstream stream(line);
        words.insert(words.begin(), std::istream_iterator<std::string>(stream), {});
    }

    void talk(const Ip& to, Nanos time) {
        const auto packets = static_cast<uint32_t>(time / Media::packet_time);
        const Nanos start = monotonic_now();
        media_.begin_talking(packets);
        for (uint32_t number = 0; number < packets && stopping == 0; number++) {
            stay_until(start + number * Media::packet_time);
            media_.talk(to, number);
        }
        // On a slow path an answer is late, not lost, so listen for as long as they come.
        for (bool more = true; more && stopping == 0;) {
            const size_t before = media_.answers();
            stay_until(monotonic_now() + second / 2);
            more = media_.answers() > before && media_.lacks_answers();
        }
        const bool answered = media_.report_listeners();
        all_answered_ = all_answered_ && answered;
        fmt::print("talked to {}{}\n", to.text(), answered ? "" : ", and nobody answered");
    }

    void stay_until(Nanos end) {
        for (Nanos now = monotonic_now(); now < end && stopping == 0; now = monotonic_now()) {
            signalling_.step(std::clamp(end - now, millisecond, 200 * millisecond));
            media_.report_silent(now);
            if (std::exchange(has_moved_, false)) {
                media_.move_to(own_.for_media(), own_.interface());
                signalling_.move_to(own_.for_signalling(), own_.for_media());
            }
        }
    }

    OwnAddresses& own_;
    bool has_moved_ = false;
    Media media_;
    Signalling signalling_;
    Broadcast broadcast_;
    bool all_answered_ = true;
};

int run(int argc, char** argv) {
    Profile profile;
    DiscoveryRequest& discovery = profile.discovery;
    std::string server;
    std::string service = "mcptt";
    std::vector<std::string> addresses;
    std::vector<std::string> groups;
    std::deque<std::string> actions;
    uint16_t port = 40000;
    bool hidden = false;
    CLI::App app("A reference handset. It reads its password from $IOPS_PASSWORD, or else from standard input.",
                 "iops-ue");
    app.add_option("--server", server, "The forwarder's SIP address")->type_name("IP:PORT")->required();
    app.add_option("--transport", profile.transport, "For SIP")
        ->check(CLI::IsMember({"udp", "tcp"}))
        ->capture_default_str();
    app.add_option("--account", profile.account, "The IOPS MC ID")->required();
    app.add_option("--id", discovery.user, "The service ID, a SIP URI")->required();
    app.add_option("--service", service, "Its service")
        ->check(CLI::IsMember({"mcptt", "mcdata"}))
        ->capture_default_str();
    app.add_option("--address", addresses, "For media (default: the one towards the server)")
        ->type_name("IP")
        ->allow_extra_args(false);
    app.add_option("--group", groups, "A group to be in")->type_name("ID=IP")->allow_extra_args(false);
    app.add_option("--share-with", discovery.shared_with, "Show the address only to these")
        ->type_name("ID")
        ->allow_extra_args(false);
    app.add_flag("--hidden", hidden, "Show the address to nobody");
    app.add_option("--periodicity", profile.periodicity, "Seconds to ask for")
        ->check(CLI::Range(1, 86400))
        ->capture_default_str();
    app.add_option("--port", port, "The UDP port for media, on every handset")
        ->check(CLI::Range(1, 65535))
        ->capture_default_str();
    app.add_option("actions", actions, "See below (default: listen 0)");
    app.set_version_flag("--version", "iops-ue " IOPS_VERSION);
    app.footer(help_footer);
    CLI11_PARSE(app, argc, argv)

    profile.server = Endpoint::parse(server);
    if (!discovery.user.starts_with("sip") || printable(discovery.user) != discovery.user ||
        discovery.user.find_first_of(" <>") != std::string::npos) {
        throw Error("--id must be a SIP URI, like sip:alice@iops.example");
    }
    discovery.service = parse_service(service);
    for (const std::string& text : addresses) discovery.addresses.push_back(Ip::parse(text));
    OwnAddresses own(profile.server, discovery.addresses);
    discovery.addresses = own.for_media();
    for (const std::string& text : groups) {
        const size_t equals = text.rfind('=');
        discovery.groups.push_back({text.substr(0, equals), equals != std::string::npos
                                                                ? std::optional(Ip::parse(text.substr(equals + 1)))
                                                                : std::nullopt});
    }
    if (hidden || !discovery.shared_with.empty()) discovery.available = !hidden;
    const char* password = getenv("IOPS_PASSWORD");
    profile.password = password != nullptr ? password : read_password();

    static_cast<void>(setvbuf(stdout, nullptr, _IOLBF, 0));
    for (const int number : {SIGINT, SIGTERM}) static_cast<void>(signal(number, [](int) { stopping = 1; }));
    return Client(profile, own, port).run(actions.empty() ? std::deque<std::string>{"listen", "0"} : actions) ? 0 : 1;
}

}  // namespace
}  // namespace iops::ue

int main(int argc, char** argv) {
    try {
        return iops::ue::run(argc, argv);
    } catch (const std::exception& error) {
        fmt::print(stderr, "iops-ue: {}\n", iops::printable(error.what()));
        return 1;
    }
}

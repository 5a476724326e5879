// Keeps what one network holds for us in line with what the site needs, one request at a time for each bearer.
//
// Two rules make it safe. The registry hears that a bearer is out of use before the network is asked to stop it, so
// listeners have unicast first. And a TMGI is in the store before a bearer is started on it, so whatever a crash or
// a lost answer leaves behind can be ended by freeing that TMGI.
#pragma once

#include "control/bearers/demand.hpp"
#include "control/bearers/registry_client.hpp"

namespace iops {

class BearerManager {
public:
    /// `table` is the network's in the configuration. It takes up the leases that the registry has.
    BearerManager(std::string_view table, Network& network, RegistryClient registry_thread, const Registry& registry);

    /// It picks those of its own network.
    void set_needs(const std::vector<Need>& needs);
    /// Does whatever is due.
    void work();

private:
    struct Track {
        Ref<Bearer> bearer;  ///< null: it is no longer needed
        Wish wish;
        Allocation held;
        bool spoiled = false;     ///< give it all back, and begin again
        bool unverified = false;  ///< the network may have ended it while we could not hear
        std::string doubt;        ///< why it must carry nothing until it is verified
        std::string cause;
        uint32_t failures = 0;
        uint32_t refused_releases = 0;
        Nanos retry_at = 0;
        Nanos renew_at = 0;
        Nanos must_run_by = 0;  ///< while it is pending; 0 once the network has said that it runs
        Nanos stop_at = 0;
        bool asking = false;

        Standing reported;
        std::string stored_terms;
        unsigned saves = 0;  ///< under way
        Nanos save_at = 0;

        [[nodiscard]] bool must_release() const;
        [[nodiscard]] Standing standing() const;
        void fail(const std::string& why);
        void lose_bearer(const std::string& why);
        void lose_all(const std::string& why);
    };
    using Handler = std::function<void(Track&, const Reply&)>;

    void follow_contact(Track& track);
    void save(const std::string& name, Track& track);
    void ask_next(const std::string& name, Track& track);
    Network::Done answer_to(const std::string& name, Track& track, std::string_view request, Handler handler);
    void allocate(const std::string& name, Track& asker);
    void renew(const std::string& name, Track& asker);
    void start(const std::string& name, Track& asker);
    void update(const std::string& name, Track& asker);
    void release(const std::string& name, Track& asker);
    bool on_news(const News& news);

    std::string table_;
    Network& network_;
    RegistryClient registry_thread_;
    std::map<std::string, Track> tracks_;  ///< by the bearer's name
    unsigned requests_ = 0;                ///< under way
    bool demand_ = false;
};

}  // namespace iops

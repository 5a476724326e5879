// Holds what a core's host should look like, and mends the difference: bpf/steer.c on each TUN and on the link to the
// forwarder. The data plane does that for sgi.attach, and iopsctl for `attach`.
#pragma once

#include "common/linux/steering/plan.hpp"

namespace iops::steering {

struct Options {
    std::vector<std::string> tuns;
    std::vector<Prefix> pools;
    /// For a forwarder on this host, its sgi.interface, which we make. For another, the interface towards it.
    std::string interface;
    bool is_remote = false;
    std::optional<Ip> forwarder_address{};  ///< a remote one has this, or else a MAC
    std::optional<Mac> forwarder_mac{};
};

class Attachment {
public:
    /// With an owner, it takes everything away again when it goes.
    Attachment(const KernelNet& kernel, Options options, Owner owner)
        : kernel_(kernel), options_(std::move(options)), owner_(owner) {}
    Attachment(const Attachment&) = delete;
    Attachment& operator=(const Attachment&) = delete;
    ~Attachment();

    /// Makes or finds the link. `tend` does that too. Throws Error.
    KernelLink prepare_link() const;  // NOLINT(modernize-use-nodiscard)
    /// Mends what it can, and returns what is still wrong. Call it when the kernel has news, and once a second.
    Findings tend();

    /// The next `tend` follows these. A TUN that is no longer among them is detached now. Throws Error.
    void change(std::vector<std::string> tuns, std::vector<Prefix> pools);
    /// Leaves all in place for the process that comes next.
    void bequeath() { owner_ = {}; }

    [[nodiscard]] const Options& options() const { return options_; }
    /// The handsets behind the TUNs with which the last `tend` found no problem.
    [[nodiscard]] const std::vector<Prefix>& served() const { return served_; }

private:
    void follow_forwarder(const KernelLink& link, Findings& found);
    void tend_tun(const std::string& name, const KernelLink& link, Findings& found);
    void remember_handsets(Plan& plan);
    void steer(const Plan& plan) const;

    const KernelNet& kernel_;
    Options options_;
    Owner owner_;
    Nanos asked_ = 0;  ///< for the forwarder's MAC
    bool mac_is_static_ = false;
    std::map<std::pair<std::string, Family>, std::vector<Prefix>> last_handsets_;
    std::vector<Prefix> served_;
};

/// Removes the filters that `choose` picks from every interface, and the core links that then serve nothing.
/// It is also asked about each such link's owner, with no TUN. Returns whether there were any filters. Throws Error.
bool detach(const KernelNet& kernel, const std::function<bool(const Label&)>& choose);

}  // namespace iops::steering

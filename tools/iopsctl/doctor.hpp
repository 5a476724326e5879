// `iopsctl doctor`: checks the configuration and the host, and prints the command that mends each finding.
#pragma once

#include "common/finding.hpp"
#include "common/linux/kernel_net.hpp"
#include "tools/iopsctl/host.hpp"

namespace iops::ctl {

class Doctor {
public:
    /// `status` is that of the running forwarder, or null.
    explicit Doctor(Json status) : status_(std::move(status)) {}

    Json examine(const std::string& path);

private:
    void add(const std::string& level, const std::string& check, const std::string& text, const Json& fix);
    void add(const Findings& findings);
    void good(const char* check, const std::string& text) { add("ok", check, text, nullptr); }
    void advice(const char* check, const std::string& text, const std::string& fix) { add("advice", check, text, fix); }
    void problem(const char* check, const std::string& text, const std::string& fix) {
        add("problem", check, text, fix);
    }
    [[nodiscard]] std::string edit(std::string_view what) const;
    [[nodiscard]] bool dataplane_runs() const { return !status_.is_null() && !status_["dataplane"].is_null(); }

    // doctor_machine.cpp
    void check_cores();
    void check_hugepages();
    void check_disk();
    void check_pci(const std::string& configured);

    // doctor_network.cpp
    /// Returns whether this host steers a core's calls to a forwarder on another.
    bool check_remote_attachments();
    void check_core();
    void check_kernel_side(const PortConfig& port, PortId id);
    void check_xdp_limits(const KernelLink& link);
    void check_veth_offload(const KernelLink& link);
    void check_rp_filter(const KernelLink& link);
    void check_routes(const KernelLink& link);
    void check_gateways(const PortConfig& port, const KernelLink& link, PortId id);
    [[nodiscard]] std::optional<Mac> resolve(const KernelLink& link, const Ip& gateway) const;

    // doctor_daemons.cpp
    void check_daemons();
    void check_stopped(const std::string& daemon);
    void check_in_force();

    Json status_;
    Config config_;
    KernelNet kernel_;
    Json findings_ = Json::array();
};

}  // namespace iops::ctl

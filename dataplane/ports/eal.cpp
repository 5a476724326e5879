#include "dataplane/ports/eal.hpp"

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>
#include <rte_memory.h>

#include <algorithm>

#include "common/error.hpp"
#include "common/linux/buffer_plan.hpp"
#include "common/linux/cores.hpp"
#include "common/linux/hugepages.hpp"
#include "common/linux/pci.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

/// Left alone, DPDK writes each message with no level, and a second time to syslog.
void take_over_log() {
    const auto write = [](void* /*cookie*/, const char* text, size_t size) {
        const auto level = static_cast<unsigned>(rte_log_cur_msg_loglevel());
        log::write(level <= RTE_LOG_ERR       ? log::Level::error
                   : level == RTE_LOG_WARNING ? log::Level::warning
                                              : log::Level::info,
                   std::string(trim({text, size})));
        return static_cast<ssize_t>(size);
    };
    rte_openlog_stream(fopencookie(nullptr, "w", {nullptr, write, nullptr, nullptr}));
}

}  // namespace

void start_eal(const Config& config, const std::vector<std::string>& extra) {
    const size_t bytes = dpdk_memory_bytes(config);
    bool needs_pci = false;
    bool needs_physical = false;
    for (const PortId id : port_ids) {
        if (config.port(id) == nullptr || !config.port(id)->is_pci()) continue;
        needs_pci = true;
        needs_physical = needs_physical || is_uio(pci_driver(config.port(id)->device));
    }
    const auto given = [&](std::initializer_list<std::string_view> options) {
        return std::any_of(extra.begin(), extra.end(), [&](const std::string& argument) {
            return std::any_of(options.begin(), options.end(),
                               [&](auto option) { return argument.starts_with(option); });
        });
    };
    // Nothing is shared with other DPDK processes, so any number of instances can run side by side.
    std::vector<std::string> arguments{"iops-dataplane", "--log-level=notice"};
    // From 25.11, EAL refuses an option that comes twice or with its opposite.
    const auto add_flag = [&](std::string_view flag) {
        if (!given({flag})) arguments.emplace_back(flag);
    };
    if (!given({"--telemetry"})) add_flag("--no-telemetry");
    if (!given({"-l", "-c", "--lcores", "--coremask"})) {
        std::vector<std::string> cores;
        for (const unsigned core : allowed_cores()) cores.push_back(std::to_string(core));
        arguments.push_back("--lcores=0@(" + join(cores, ",") + ")");  // workers are our own threads, not EAL's
    }
    const bool huge = !given({"--no-huge"}) && free_hugepage_bytes() >= bytes;
    if (needs_physical && (!huge || rte_mem_virt2phy(&bytes) == RTE_BAD_IOVA))
        throw Error(
            "a NIC that is bound to uio needs CAP_SYS_ADMIN and {} MB of free hugepages; vfio-pci needs neither",
            bytes >> 20U);
    if (huge) {
        add_flag("--in-memory");
    } else {
        add_flag("--no-huge");
        add_flag("--no-shconf");
        if (!given({"-m", "--memory-size", "--socket-mem", "--numa-mem"}))
            arguments.insert(arguments.end(), {"-m", std::to_string(bytes >> 20U)});
    }
    // EAL would choose this by the devices that it sees, and it is shown none.
    if ((needs_physical || !needs_pci) && !given({"--iova-mode"}))
        arguments.emplace_back(needs_physical ? "--iova-mode=pa" : "--iova-mode=va");
    if (!needs_pci) {
        add_flag("--no-pci");
    } else if (!given({"-a", "--allow", "-b", "--block"})) {
        arguments.emplace_back("--allow=0000:00:00.0");  // the host bridge: keeps EAL off every NIC until we ask
    }
    arguments.insert(arguments.end(), extra.begin(), extra.end());

    std::vector<char*> pointers;
    pointers.reserve(arguments.size() + 1);
    for (std::string& argument : arguments) pointers.push_back(argument.data());
    pointers.push_back(nullptr);
    take_over_log();
    if (rte_eal_init(static_cast<int>(arguments.size()), pointers.data()) < 0) {
        throw Error("DPDK did not start ({}) with the arguments: {}", rte_strerror(rte_errno), join(arguments, " "));
    }
    if (!huge) log::info("running without hugepages ({} MB of free ones would be used)", bytes >> 20U);
}

}  // namespace iops

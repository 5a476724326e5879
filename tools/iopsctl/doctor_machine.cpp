// The doctor's checks of cores, memory, the disk and PCI devices.
#include <sys/statvfs.h>

#include <filesystem>

#include "common/linux/buffer_plan.hpp"
#include "common/linux/hugepages.hpp"
#include "common/linux/pci.hpp"
#include "tools/iopsctl/doctor.hpp"

namespace iops::ctl {
namespace {

namespace fs = std::filesystem;

bool has_iommu() {
    std::error_code none;
    return fs::directory_iterator("/sys/kernel/iommu_groups", none) != fs::directory_iterator();
}

/// The device IDs are those of Intel's E810, E822 and E823 physical functions.
bool needs_ice_package(const fs::path& device) {
    const auto id = std::strtoul(first_line(device / "device").c_str(), nullptr, 16);
    const bool is_ice = first_line(device / "vendor") == "0x8086" &&
                        ((id >= 0x1591 && id <= 0x159b) || (id >= 0x188a && id <= 0x189a) ||
                         (id >= 0x124c && id <= 0x124f) || id == 0x151d);
    return is_ice &&
           std::ranges::none_of(std::array{"/lib/firmware", "/lib/firmware/updates"}, [](const fs::path& top) {
               return fs::exists(top / "intel/ice/ddp/ice.pkg") || fs::exists(top / "intel/ice/ddp/ice.pkg.xz");
           });
}

}  // namespace

void Doctor::check_cores() {
    const auto online = static_cast<size_t>(sysconf(_SC_NPROCESSORS_ONLN));
    for (const unsigned core : config_.cores) {
        const std::string folder = fmt::format("/sys/devices/system/cpu/cpu{}", core);
        if (!fs::exists(folder)) {
            return problem("cores", fmt::format("there is no core {}", core),
                           edit(fmt::format("dataplane.cores = [{}]", online - 1)));
        }
        if (first_line(folder + "/online") == "0") {
            return problem("cores", fmt::format("core {} is offline", core), "echo 1 > " + folder + "/online");
        }
    }
    if (std::max<size_t>(config_.cores.size(), 1) >= online) {
        return advice("cores", "the workers leave no core for the kernel and iops-control",
                      edit("name fewer dataplane.cores"));
    }
    good("cores", fmt::format("{} of {} for workers", std::max<size_t>(config_.cores.size(), 1), online));
}

void Doctor::check_hugepages() {
    const size_t needed = dpdk_memory_bytes(config_);
    const size_t free = free_hugepage_bytes();
    const bool has_own_nic = config_.sgi.is_pci() || (config_.mb2u && config_.mb2u->is_pci());
    const bool has_them = dataplane_runs() && status_["dataplane"]["hugepages"] == true;
    // In a restart the new data plane gets ready beside the old one, unless they would have to share a NIC.
    const size_t wanted = (has_own_nic ? 0 : needed) + (has_them ? 0 : needed);
    if (free >= wanted && (has_them || !dataplane_runs()))
        return good("hugepages", fmt::format("enough for the {} MB needed", needed >> 20U));
    if (free >= wanted)
        return advice("hugepages", "enough are free, but the data plane started without them",
                      "systemctl restart iops-dataplane");
    const size_t pages =
        std::strtoul(first_line("/proc/sys/vm/nr_hugepages").c_str(), nullptr, 10) + ((wanted - free) >> 21U) + 1;
    const bool essential = has_own_nic && !has_iommu();
    add(essential ? "problem" : "advice", "hugepages",
        fmt::format("{} MB are wanted, and {} MB are free; {}", wanted >> 20U, free >> 20U,
                    essential                    ? "a NIC with no IOMMU needs them"
                    : has_them || free >= needed ? "after a restart it would run without, a little slower"
                                                 : "it works without, a little slower"),
        fmt::format("sysctl -w vm.nr_hugepages={}{}  # and in /etc/sysctl.d, for the next boot", pages,
                    dataplane_runs() && !has_them ? " && systemctl try-restart iops-dataplane" : ""));
}

void Doctor::check_disk() {
    struct statvfs disk {};
    constexpr uint64_t least = 16 << 20;
    if (statvfs(config_.state_dir.c_str(), &disk) == 0 && uint64_t{disk.f_bavail} * disk.f_frsize < least) {
        problem("disk", config_.state_dir + " is nearly full, so changes will be refused",
                "du -xh " + shell_word(config_.state_dir) + "/.. | sort -h | tail");
    }
}

void Doctor::check_pci(const std::string& configured) {
    const fs::path device = pci_folder(configured);
    const std::string address = device.filename();
    if (!fs::exists(device)) return problem("driver", "there is no PCI device " + address, "lspci -D | grep Ethernet");
    const std::string driver = pci_driver(address);
    if (driver.starts_with("mlx")) return good("driver", address + " stays with " + driver + ", as DPDK wants");
    const bool uses_uio = is_uio(driver);
    if (driver == "vfio-pci" || uses_uio) {
        good("driver", address + " is bound to " + driver);
    } else {
        problem("driver",
                address + " is bound to " + (driver.empty() ? "no driver" : driver) + ", so DPDK cannot use it",
                "apt install driverctl && driverctl set-override " + address + " vfio-pci");
    }
    if (needs_ice_package(device)) {
        problem("driver", address + " is an E800 NIC, which DPDK cannot start without its package of packet types",
                "apt install firmware-misc-nonfree  # or firmware-intel-misc; it has intel/ice/ddp/ice.pkg");
    }
    if (uses_uio && has_iommu()) {
        advice("iommu",
               "it is on, but " + driver + " does not use it, so the data plane needs CAP_SYS_ADMIN, and iommu=pt",
               "apt install driverctl && driverctl set-override " + address + " vfio-pci");
    } else if (has_iommu()) {
        good("iommu", "it is on");
    } else {
        const bool does_without =
            uses_uio || first_line("/sys/module/vfio/parameters/enable_unsafe_noiommu_mode") == "Y";
        add(does_without ? "advice" : "problem", "iommu",
            does_without ? "it is off, so the data plane needs CAP_SYS_ADMIN" : "it is off",
            "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt\"' > "
            "/etc/default/grub.d/iommu.cfg && update-grub && reboot");
    }
    const std::string node = first_line(device / "numa_node");
    for (const unsigned core : config_.cores) {
        if (node.empty() || node == "-1" || fs::exists(fmt::format("/sys/devices/system/cpu/cpu{}/node{}", core, node)))
            continue;
        advice("cores", fmt::format("core {} is not on the NUMA node of {}", core, address),
               edit("take dataplane.cores from " + first_line(device / "local_cpulist")));
    }
}

}  // namespace iops::ctl

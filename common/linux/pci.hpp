// What sysfs says of a PCI device.
#pragma once

#include <algorithm>
#include <filesystem>

namespace iops {

/// `device` is as the configuration has it: an address, perhaps without its domain, and then DPDK's arguments.
inline std::filesystem::path pci_folder(const std::string& device) {
    const std::string address = device.substr(0, device.find(','));
    return "/sys/bus/pci/devices/" + (std::ranges::count(address, ':') == 1 ? "0000:" + address : address);
}

/// Empty when it has none.
inline std::string pci_driver(const std::string& device) {
    std::error_code unbound;
    return std::filesystem::read_symlink(pci_folder(device) / "driver", unbound).filename();
}

/// These drivers use no IOMMU, even where there is one, so the device needs physical addresses.
inline bool is_uio(std::string_view driver) {
    return driver == "uio_pci_generic" || driver == "igb_uio";
}

}  // namespace iops

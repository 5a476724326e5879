// Loading one of the programs in bpf/, which are compiled into the binary.
#pragma once

#include <memory>
#include <span>

#include "bpf/maps.h"
#include "common/config.hpp"

struct bpf_object;

namespace iops {

namespace bpf_image {
std::span<const uint8_t> xdp();
std::span<const uint8_t> steer();
}  // namespace bpf_image

class BpfObject {
public:
    /// Loads it into the kernel and fills its maps. Throws Error.
    BpfObject(std::span<const uint8_t> image, const Pools& pools, const iops_settings& settings);

    [[nodiscard]] int program_fd(const char* name) const;
    /// Says whether packets to the prefix are session traffic. The longest prefix decides.
    void mark(const Prefix& prefix, bool is_session) const;
    void update(const char* map, const void* key, const void* value) const;

private:
    std::shared_ptr<bpf_object> object_;
};

}  // namespace iops

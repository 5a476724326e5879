// Loading one of the programs in bpf/, which are compiled into the binary.
#pragma once

#include <memory>
#include <span>

#include "bpf/maps.h"
#include "common/address.hpp"

struct bpf_object;

namespace iops {

namespace bpf_image {
std::span<const uint8_t> xdp();
std::span<const uint8_t> steer();
}  // namespace bpf_image

/// Every method throws Error.
class BpfObject {
public:
    /// Loads it into the kernel, with empty maps.
    explicit BpfObject(std::span<const uint8_t> image);

    [[nodiscard]] int program_fd(const char* name) const;
    /// Says what packets to the prefix are. The longest prefix decides.
    void mark(const Prefix& prefix, iops_place place) const { put("pools", prefix, place); }
    void unmark(const Prefix& prefix) const { erase("pools", prefix); }
    void put(const char* trie, const Prefix& prefix, uint8_t value) const;
    void erase(const char* trie, const Prefix& prefix) const;
    /// The memory of an array that has BPF_F_MMAPABLE.
    [[nodiscard]] std::shared_ptr<void> share(const char* array) const;
    template <class Settings>
    void set(const Settings& settings) const {
        const uint32_t only = 0;
        update("settings", &only, &settings);
    }
    void update(const char* map, const void* key, const void* value) const;

private:
    std::shared_ptr<bpf_object> object_;
};

}  // namespace iops

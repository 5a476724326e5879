#include "common/bpf_object.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include "common/error.hpp"

namespace iops {

static_assert(IOPS_MAX_POOLS > 2 * max_pools, "the trie holds the UE pools and the application pools");

BpfObject::BpfObject(std::span<const uint8_t> image, const Pools& pools, const iops_settings& settings) {
    libbpf_set_print(nullptr);  // it warns about every probe of the kernel that fails
    object_.reset(bpf_object__open_mem(image.data(), image.size(), nullptr), bpf_object__close);
    if (!object_ || bpf_object__load(object_.get()) != 0) {
        throw system_failure("cannot load a BPF program (it needs root, or CAP_BPF and CAP_NET_ADMIN)");
    }
    const uint32_t only = 0;
    update("settings", &only, &settings);
    for (const auto* list : {&pools.ue, &pools.application}) {
        for (const Prefix& pool : *list) mark(pool, true);
    }
}

void BpfObject::mark(const Prefix& prefix, bool is_session) const {
    iops_pool_key key{};
    key.prefix_bits = 8 + prefix.length;
    key.version = prefix.address.is_v4() ? 4 : 6;
    std::copy(prefix.address.bytes().begin(), prefix.address.bytes().end(), key.address);
    const uint8_t value = is_session ? 1 : 0;
    update("pools", &key, &value);
}

int BpfObject::program_fd(const char* name) const {
    return bpf_program__fd(bpf_object__find_program_by_name(object_.get(), name));
}

void BpfObject::update(const char* map, const void* key, const void* value) const {
    if (bpf_map_update_elem(bpf_object__find_map_fd_by_name(object_.get(), map), key, value, BPF_ANY) != 0) {
        throw system_failure("cannot fill the BPF map {}", map);
    }
}

}  // namespace iops

#include "common/linux/bpf_object.hpp"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <sys/mman.h>

#include <cstring>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

iops_pool_key key_for(const Prefix& prefix) {
    iops_pool_key key{(32 + prefix.length) | (prefix.address.is_v4() ? 4ULL : 6ULL) << 32U, {}};
    std::memcpy(key.address, prefix.address.bytes().data(), prefix.address.bytes().size());
    return key;
}

/// On one line. The verifier gives its reason just before its statistics.
std::string last_lines(std::string_view log) {
    constexpr size_t most = 5;
    std::vector<std::string> lines;
    for (log = trim(log); !log.empty() && lines.size() < most;) {
        const size_t start = log.rfind('\n') + 1;
        lines.emplace(lines.begin(), log.substr(start));
        log = trim(log.substr(0, start));
    }
    return join(lines, " | ");
}

}  // namespace

BpfObject::BpfObject(std::span<const uint8_t> image) {
    libbpf_set_print(nullptr);  // it warns about every probe of the kernel that fails
    constexpr size_t log_bytes = 4 << 20;
    const std::unique_ptr<char[]> log(new char[log_bytes]);  // written only after a refusal
    log[0] = 0;
    object_.reset(bpf_object__open_mem(image.data(), image.size(), nullptr), bpf_object__close);
    if (!object_) throw system_failure("cannot read a BPF program");
    bpf_program* program = nullptr;
    bpf_object__for_each_program(program, object_.get()) bpf_program__set_log_buf(program, log.get(), log_bytes);
    if (bpf_object__load(object_.get()) == 0) return;
    if (log[0] != 0)
        throw Error(Fault::unavailable, "the kernel's verifier refuses a BPF program: {}", last_lines(log.get()));
    throw system_failure("cannot load a BPF program{}",
                         errno == EPERM ? " (it needs root, or CAP_BPF and CAP_NET_ADMIN)" : "");
}

void BpfObject::put(const char* trie, const Prefix& prefix, uint8_t value) const {
    const iops_pool_key key = key_for(prefix);
    update(trie, &key, &value);
}

void BpfObject::erase(const char* trie, const Prefix& prefix) const {
    const iops_pool_key key = key_for(prefix);
    bpf_map_delete_elem(bpf_object__find_map_fd_by_name(object_.get(), trie), &key);
}

std::shared_ptr<void> BpfObject::share(const char* array) const {
    const bpf_map* map = bpf_object__find_map_by_name(object_.get(), array);
    const size_t bytes = size_t{bpf_map__value_size(map)} * bpf_map__max_entries(map);
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, bpf_map__fd(map), 0);
    if (memory == MAP_FAILED) throw system_failure("cannot map the BPF array {}", array);
    return {memory, [bytes](void* mapped) { munmap(mapped, bytes); }};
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

// One thread's view of the table. No method waits, locks or enters the kernel.
#pragma once

#include <string_view>

#include "dataplane/table/index.hpp"
#include "dataplane/table/normal_map.hpp"
#include "dataplane/table/segment.hpp"

namespace iops::table {

class Reader {
public:
    /// With no segment, it reads an empty table.
    explicit Reader(std::shared_ptr<Segment> segment = nullptr) : segment_(std::move(segment)) {
        if (!segment_) return;
        auto [slot, lock] = segment_->claim_reader_slot();
        lock_ = std::move(lock);
        header_ = &segment_->header();
        ipv6_owner_ = header_->ipv6_owner();
        announced_ = &header_->readers[slot].epoch;
        announced_->store(0, std::memory_order_release);
    }
    Reader(const Reader&) = delete;
    Reader& operator=(const Reader&) = delete;
    ~Reader() {
        if (announced_ != nullptr) announced_->store(0, std::memory_order_release);
    }

    /// Starts a reading span, ending any earlier one: what was read before must not be used after.
    void enter() {
        if (header_ == nullptr) return;
        const uint64_t epoch = header_->epoch.load(std::memory_order_acquire);
        if (epoch_ == 0) {
            announced_->exchange(epoch, std::memory_order_acq_rel);
        } else if (epoch != epoch_) {
            announced_->store(epoch, std::memory_order_release);
        }
        epoch_ = epoch;
    }
    /// Ends the span. Until the next one, this reader holds up no reuse, however long it sleeps.
    void leave() {
        if (epoch_ != 0) announced_->store(0, std::memory_order_release);
        epoch_ = 0;
    }

    template <class Address>
    [[nodiscard]] Index<Address> users() const {
        return header_ != nullptr ? current<Address>(header_->users) : Index<Address>{};
    }
    template <class Address>
    [[nodiscard]] Index<Address> groups() const {
        return header_ != nullptr ? current<Address>(header_->groups) : Index<Address>{};
    }
    /// What the user index holds for a handset that has this address.
    template <class Address>
    [[nodiscard]] Address key_of(Address address) const {
        return handset_key(address, ipv6_owner_);
    }
    template <class Address>
    [[nodiscard]] bool has_normal_map() const {
        return family_of<Address> == Family::v4 || ipv6_owner_ == Ipv6Owner::prefix;
    }
    /// Only when `has_table`. It may be read only when `has_normal_map`.
    template <class Address>
    [[nodiscard]] NormalMap<Address> normal_map() const {
        return NormalMap<Address>(*header_);
    }
    [[nodiscard]] bool has_table() const { return header_ != nullptr; }
    /// The record that a value from the group index names.
    [[nodiscard]] const Group* record(uint32_t value) const {
        return value != 0 ? segment_->record<const Group>(value) : nullptr;
    }

    template <class Address>
    [[nodiscard]] UserValue user(Address address) const {
        return {users<Address>().find(key_of(address))};
    }
    template <class Address>
    [[nodiscard]] const Group* group(Address address) const {
        return record(groups<Address>().find(address));
    }
    [[nodiscard]] std::string_view runtime_config() const {
        const uint32_t line = header_ != nullptr ? header_->runtime_config.load(std::memory_order_acquire) : 0;
        if (line == 0) return {};
        const auto* runtime_config = segment_->record<const ConfigRecord>(line);
        return {reinterpret_cast<const char*>(runtime_config + 1), runtime_config->length};
    }
    [[nodiscard]] uint32_t raises() const {
        return header_ != nullptr ? header_->raises.load(std::memory_order_acquire) : 0;
    }

private:
    template <class Address>
    [[nodiscard]] Index<Address> current(const std::array<IndexHeader, 2>& both) const {
        const IndexHeader& of_family = both[index(family_of<Address>)];
        return {segment_->base(), of_family.levels[of_family.current.load(std::memory_order_acquire)]};
    }

    std::shared_ptr<Segment> segment_;
    Fd lock_;
    Header* header_ = nullptr;
    std::atomic<uint64_t>* announced_ = nullptr;
    uint64_t epoch_ = 0;
    Ipv6Owner ipv6_owner_ = Ipv6Owner::address;
};

/// The position of the first of the sorted `members` that is not below `address`. It takes no branch on the data.
template <class Address>
size_t lower_bound(std::span<const Address> members, Address address) {
    if (members.empty()) return 0;
    size_t first = 0;
    for (size_t length = members.size(); length > 1; length -= length / 2) {
        first += -static_cast<size_t>(members[first + length / 2 - 1] < address) & length / 2;
    }
    return first + static_cast<size_t>(members[first] < address);
}

/// A group's sorted members, on either side of one handset.
template <class Address>
struct Around {
    std::span<const Address> below;
    std::span<const Address> above;
    bool is_member;
};

/// The handset may be listed at another of its addresses than `address`.
template <class Address>
Around<Address> around(const Reader& reader, std::span<const Address> members, Address address) {
    const Address key = reader.key_of(address);
    const size_t at = lower_bound(members, key);
    const bool is_member = at < members.size() && reader.key_of(members[at]) == key;
    return {members.first(at), members.subspan(at + (is_member ? 1 : 0)), is_member};
}

}  // namespace iops::table

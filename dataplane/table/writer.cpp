#include "dataplane/table/writer.hpp"

#include <thread>

namespace iops::table {
namespace {

constexpr const char* stuck_reader = "a data plane worker is stuck in the table; restart iops-dataplane";

uint32_t lines_for(size_t bytes) {
    return static_cast<uint32_t>((bytes + line_bytes - 1) / line_bytes);
}

void append_notices(std::vector<uint8_t>& record, const std::vector<NoticeBytes>& notices) {
    size_t place = record.size();
    // Not resize(), in which GCC 12 sees an overflow that is not there.
    std::fill_n(std::back_inserter(record), notices.size() * sizeof(Notice), 0);
    for (const auto& [map, unmap] : notices) {
        if (std::max(map.size(), unmap.size()) > Notice::longest) throw Refused("a Map is too long");
        uint32_t digest = 0;
        for (const uint8_t byte : map) digest = (std::rotl(digest, 5) ^ byte) * golden32;
        const Notice notice{std::max(digest, 1U), static_cast<uint32_t>(record.size() - place),
                            static_cast<uint16_t>(map.size()), static_cast<uint16_t>(unmap.size())};
        std::memcpy(&record[place], &notice, sizeof notice);
        place += sizeof notice;
        record.insert(record.end(), map.begin(), map.end());
        record.insert(record.end(), unmap.begin(), unmap.end());
    }
}

std::vector<uint8_t> encode(const GroupChange& change, Tag tag) {
    if (change.bearers.size() > max_group_bearers) throw Refused("a group has too many bearers");
    const size_t width = change.address.bytes().size();
    std::vector<uint8_t> record(sizeof(Group) + width * (change.unicast.size() + change.others.size()));
    Group group;
    std::memset(static_cast<void*>(&group), 0, sizeof group);  // padding too: records are compared as bytes
    group.notices_at = change.notices.empty() ? 0 : static_cast<uint32_t>(record.size());
    append_notices(record, change.notices);
    group.bytes = static_cast<uint32_t>(record.size());
    group.tag = tag;
    group.unicast_count = static_cast<uint32_t>(change.unicast.size());
    group.other_count = static_cast<uint32_t>(change.others.size());
    group.priority = change.priority;
    group.bearer_count = static_cast<uint8_t>(change.bearers.size());
    group.tunnel_port = change.tunnel_port;
    std::copy(change.bearers.begin(), change.bearers.end(), group.bearer_ids.begin());
    std::memcpy(record.data(), &group, sizeof group);
    uint8_t* next = record.data() + sizeof group;
    for (const auto* members : {&change.unicast, &change.others}) {
        for (const Ip& member : *members) next = std::copy_n(member.bytes().data(), width, next);
    }
    return record;
}

std::vector<uint8_t> encode(const std::string& text) {
    const ConfigRecord runtime_config{static_cast<uint32_t>(sizeof(ConfigRecord) + text.size()),
                                      static_cast<uint32_t>(text.size())};
    std::vector<uint8_t> record(runtime_config.bytes);
    std::memcpy(record.data(), &runtime_config, sizeof runtime_config);
    std::copy(text.begin(), text.end(), record.begin() + sizeof runtime_config);
    return record;
}

}  // namespace

uint32_t Writer::Indexes::find(const Ip& key) const {
    return key.is_v4() ? v4.find(key.as<Ip4>()) : v6.find(key.as<Ip6>());
}

void Writer::Indexes::put(const Ip& key, uint32_t value) {
    key.is_v4() ? v4.put(key.as<Ip4>(), value) : v6.put(key.as<Ip6>(), value);
}

void Writer::Indexes::erase(const Ip& key, uint64_t epoch) {
    key.is_v4() ? v4.erase(key.as<Ip4>(), epoch) : v6.erase(key.as<Ip6>(), epoch);
}

void Writer::Indexes::for_each(const std::function<void(Ip, uint32_t)>& visit) const {
    v4.for_each(visit);
    v6.for_each(visit);
}

void Writer::Tags::recover(const std::vector<Tag>& held, uint8_t generation) {
    first_generation_ = generation;
    for (const Tag tag : held) next_ = std::max(next_, tag.number() + 1);
    std::vector<bool> taken(next_);
    for (const Tag tag : held) taken[tag.number()] = true;
    for (uint32_t number = next_; number-- > 0;) {
        if (!taken[number]) free_.emplace_back(number, generation);
    }
}

Tag Writer::Tags::take() {
    if (free_.empty()) return {next_++, first_generation_};
    const Tag tag = free_.back();
    free_.pop_back();
    return tag;
}

Writer::Writer(std::shared_ptr<Segment> segment, Options options)
    : segment_(std::move(segment)),
      header_(segment_->header()),
      options_(std::move(options)),
      users_{{segment_->base(), header_.users[0], options_.step}, {segment_->base(), header_.users[1], options_.step}},
      groups_{{segment_->base(), header_.groups[0], options_.step},
              {segment_->base(), header_.groups[1], options_.step}},
      normal_addresses_(header_) {
    if (header_.ipv6_owner() == Ipv6Owner::prefix) normal_prefixes_.emplace(header_);
    recover();
}

void Writer::recover() {
    const auto require = [](bool sound) {
        if (!sound) throw Refused("the table is damaged");
    };
    const uint32_t heap_start = lines_for(header_.heap_offset);
    const uint32_t heap_end = lines_for(header_.bytes);
    std::vector<Run> live;
    const auto mark = [&](uint32_t line) {
        require(line >= heap_start && line < heap_end);
        live.push_back(run_at(line));
        require(live.back().lines != 0 && live.back().lines <= heap_end - line);
    };
    require(normal_addresses_.is_sound() && (!normal_prefixes_ || normal_prefixes_->is_sound()));
    std::vector<Tag> user_tags;
    std::vector<Tag> group_tags;
    users_.for_each([&](Ip, uint32_t value) {
        user_tags.push_back(UserValue{value}.tag());
        require(UserValue{value}.priority() <= Priority::emergency &&
                user_tags.back().number() < 2 * header_.capacity.users);
    });
    groups_.for_each([&](Ip, uint32_t line) {
        mark(line);
        group_tags.push_back(segment_->record<Group>(line)->tag);
        require(group_tags.back().number() < 2 * header_.capacity.groups);
    });
    if (const uint32_t line = header_.runtime_config.load(std::memory_order_relaxed); line != 0) mark(line);

    std::sort(live.begin(), live.end(), [](Run a, Run b) { return a.first < b.first; });
    live.push_back({heap_end, 0});
    uint32_t free_from = heap_start;
    for (const Run run : live) {
        require(run.first >= free_from);
        if (run.first > free_from) heap_.release(free_from, run.first - free_from);
        free_from = run.first + run.lines;
        live_lines_ += run.lines;
    }

    takeover_epoch_ = header_.epoch.fetch_add(1, std::memory_order_release) + 1;
    header_.raises.fetch_add(header_.raises.load(std::memory_order_relaxed) & 1U, std::memory_order_release);
    user_tags_.recover(user_tags, static_cast<uint8_t>(takeover_epoch_));
    group_tags_.recover(group_tags, static_cast<uint8_t>(takeover_epoch_));
}

Writer::Run Writer::run_at(uint32_t line) const {
    return {line, lines_for(*segment_->record<uint32_t>(line))};
}

std::vector<Ip> Writer::user_addresses() const {
    std::vector<Ip> addresses;
    users_.for_each([&](Ip address, uint32_t) { addresses.push_back(address); });
    return addresses;
}

std::vector<Ip> Writer::group_addresses() const {
    std::vector<Ip> addresses;
    groups_.for_each([&](Ip address, uint32_t) { addresses.push_back(address); });
    return addresses;
}

void Writer::apply(const Changes& changes, const std::function<void()>& before_publishing) {
    if (!wait_until([&](uint64_t oldest) { return oldest >= takeover_epoch_; })) throw Refused(stuck_reader);
    takeover_epoch_ = 0;
    std::vector<Draft> drafts;
    try {
        reserve_slots(changes);
        draft_records(changes, drafts);
        if (before_publishing) before_publishing();
    } catch (...) {
        for (const Draft& unused : drafts) heap_.release(unused.run.first, unused.run.lines);
        throw;
    }
    publish(changes, drafts);
}

void Writer::reserve(Indexes& indexes, const Tally& tally, size_t capacity, const std::string& limit) {
    const auto reserve_in = [&](auto& of_family, size_t at) {
        if (tally.added[at] == 0) return;
        if (of_family.size() + tally.added[at] - tally.removed[at] > capacity) {
            throw Refused("the table is full: it holds " + std::to_string(capacity) +
                          " addresses of each family; raise dataplane." + limit);
        }
        if (!wait_until([&](uint64_t) { return of_family.reserve(tally.added[at]); })) {
            throw Refused("the table has no free slots: too many addresses change at once, or " +
                          std::string(stuck_reader));
        }
    };
    reserve_in(indexes.v4, index(Family::v4));
    reserve_in(indexes.v6, index(Family::v6));
}

void Writer::reserve_slots(const Changes& changes) {
    Tally users;
    for (const auto& [address, priority] : changes.users) {
        const bool there = users_.find(address) != 0;
        if (priority && !there) users.added[index(address.family())]++;
        if (!priority && there) users.removed[index(address.family())]++;
    }
    reserve(users_, users, header_.capacity.users, "max_users");

    Tally groups;
    for (const GroupChange& group : changes.groups) {
        if (groups_.find(group.address) == 0) groups.added[index(group.address.family())]++;
    }
    for (const Ip& address : changes.removed_groups) {
        if (groups_.find(address) != 0) groups.removed[index(address.family())]++;
    }
    reserve(groups_, groups, header_.capacity.groups, "max_groups");
}

void Writer::draft_records(const Changes& changes, std::vector<Draft>& drafts) {
    // Growth stops at half, because removing a user also needs room: for a shorter copy of each of its groups.
    const uint64_t growth_limit = header_.capacity.heap_bytes / line_bytes / 2;
    uint64_t live_after = live_lines_;
    for (const Ip& address : changes.removed_groups) {
        if (const uint32_t line = groups_.find(address); line != 0) live_after -= run_at(line).lines;
    }
    std::vector<std::pair<std::optional<Ip>, std::vector<uint8_t>>> records;
    const auto replace = [&](uint32_t old, std::optional<Ip> group, std::vector<uint8_t> record) {
        if (old != 0 && *segment_->record<uint32_t>(old) == record.size() &&
            std::equal(record.begin(), record.end(), segment_->record<uint8_t>(old))) {
            return;
        }
        live_after += lines_for(record.size());
        live_after -= old != 0 ? run_at(old).lines : 0;
        records.emplace_back(group, std::move(record));
    };
    for (const GroupChange& group : changes.groups) {
        const uint32_t old = groups_.find(group.address);
        replace(old, group.address, encode(group, old != 0 ? segment_->record<Group>(old)->tag : Tag{}));
    }
    if (changes.runtime_config)
        replace(header_.runtime_config.load(std::memory_order_relaxed), std::nullopt, encode(*changes.runtime_config));
    if (live_after > growth_limit && live_after > live_lines_) {
        throw Refused("the table is full: groups have used up their memory; raise dataplane.group_memory_mb");
    }
    for (const auto& [group, record] : records) drafts.push_back({group, draft(record)});
}

Writer::Run Writer::draft(const std::vector<uint8_t>& record) {
    const uint32_t lines = lines_for(record.size());
    std::optional<uint32_t> first = heap_.allocate(lines);
    if (!first && !wait_until([&](uint64_t) { return (first = heap_.allocate(lines)) || retired_.empty(); })) {
        throw Refused(stuck_reader);
    }
    if (!first) throw Refused("the table has no room to copy so many groups at once; raise dataplane.group_memory_mb");
    std::memcpy(segment_->record<uint8_t>(*first), record.data(), record.size());
    options_.step();
    return {*first, lines};
}

bool Writer::raises_a_class(const Changes& changes) const {
    const auto raises_user = [&](const UserChange& user) {
        if (user.priority <= Priority::normal) return false;
        const UserValue old{users_.find(user.address)};
        return !old || user.priority > old.priority();
    };
    const auto raises_group = [&](const GroupChange& group) {
        const uint32_t old = groups_.find(group.address);
        return group.priority > (old != 0 ? segment_->record<Group>(old)->priority : Priority::normal);
    };
    return std::any_of(changes.users.begin(), changes.users.end(), raises_user) ||
           std::any_of(changes.groups.begin(), changes.groups.end(), raises_group);
}

void Writer::publish(const Changes& changes, const std::vector<Draft>& drafts) {
    next_epoch_ = header_.epoch.load(std::memory_order_relaxed) + 1;
    const bool raising = raises_a_class(changes);
    if (raising) header_.raises.fetch_add(1, std::memory_order_release);

    for (const Ip& address : changes.removed_groups) {
        const uint32_t line = groups_.find(address);
        if (line == 0) continue;
        group_tags_.give_back(segment_->record<Group>(line)->tag);
        groups_.erase(address, next_epoch_);
        retire(line);
    }
    // Removals come first, so that their tags are free for the additions.
    for (const bool removing : {true, false}) {
        for (const auto& [address, priority] : changes.users) {
            if (priority.has_value() != removing) publish_user(address, priority);
        }
    }
    for (const auto& [group, run] : drafts) {
        const uint32_t old = group ? groups_.find(*group) : header_.runtime_config.load(std::memory_order_relaxed);
        if (group) {
            if (old == 0) segment_->record<Group>(run.first)->tag = group_tags_.take();
            groups_.put(*group, run.first);
        } else {
            header_.runtime_config.store(run.first, std::memory_order_release);
            options_.step();
        }
        live_lines_ += run.lines;
        if (old != 0) retire(old);
    }

    if (raising) header_.raises.fetch_add(1, std::memory_order_release);
    header_.epoch.store(next_epoch_, std::memory_order_release);
}

void Writer::publish_user(const Ip& address, std::optional<Priority> priority) {
    const UserValue old{users_.find(address)};
    if (priority != Priority::normal) mark_normal(address, false);
    options_.step();
    if (!priority && old) {
        user_tags_.give_back(old.tag());
        users_.erase(address, next_epoch_);
    } else if (priority && (!old || old.priority() != *priority)) {
        users_.put(address, UserValue::of(old ? old.tag() : user_tags_.take(), *priority).bits);
    }
    if (priority == Priority::normal) mark_normal(address, true);
}

void Writer::mark_normal(const Ip& address, bool is_normal) {
    const auto mark = [&](auto& map, auto key) { is_normal ? map.set(key) : map.clear(key); };
    if (address.is_v4()) {
        mark(normal_addresses_, address.as<Ip4>());
    } else if (normal_prefixes_) {
        mark(*normal_prefixes_, address.as<Ip6>());
    }
}

void Writer::retire(uint32_t line) {
    retired_.push_back({next_epoch_, run_at(line)});
    live_lines_ -= retired_.back().run.lines;
}

/// Frees what no reader can hold any more, and returns the oldest epoch that a live reader announces.
uint64_t Writer::reclaim() {
    uint64_t oldest = header_.epoch.load(std::memory_order_relaxed);
    for (unsigned slot = 0; slot < max_readers; slot++) {
        const uint64_t announced = header_.readers[slot].epoch.fetch_add(0, std::memory_order_acq_rel);
        if (announced != 0 && announced < oldest && segment_->reader_is_alive(slot)) oldest = announced;
    }
    for (Indexes* indexes : {&users_, &groups_}) {
        indexes->v4.reclaim(oldest);
        indexes->v6.reclaim(oldest);
    }
    for (; !retired_.empty() && retired_.front().epoch <= oldest; retired_.pop_front()) {
        heap_.release(retired_.front().run.first, retired_.front().run.lines);
    }
    return oldest;
}

bool Writer::wait_until(const std::function<bool(uint64_t)>& ready) {
    const auto deadline = std::chrono::steady_clock::now() + options_.patience;
    while (!ready(reclaim())) {
        if (std::chrono::steady_clock::now() >= deadline) return false;
        std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
    return true;
}

}  // namespace iops::table

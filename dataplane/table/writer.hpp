// The one writer of the table. The caller makes sure that there is only one.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <vector>

#include "dataplane/table/heap.hpp"
#include "dataplane/table/index_writer.hpp"
#include "dataplane/table/normal_map.hpp"
#include "dataplane/table/segment.hpp"

namespace iops::table {

struct UserChange {
    Ip address;                        ///< as `handset_key` gives it
    std::optional<Priority> priority;  ///< nothing: remove the address
};

struct NoticeBytes {
    std::vector<uint8_t> map;
    std::vector<uint8_t> unmap;
};

struct GroupChange {
    Ip address;
    Priority priority = Priority::normal;
    uint16_t tunnel_port = 0;
    std::vector<Ip> unicast;  ///< sorted, and of the address's family, as `others` is
    std::vector<Ip> others;
    std::vector<BearerId> bearers;
    std::vector<NoticeBytes> notices;  ///< one for each bearer, or none
};

/// What the table should now say. An address appears once at most. Entries that say nothing new cost nothing.
struct Changes {
    std::vector<UserChange> users;
    std::vector<GroupChange> groups;
    std::vector<Ip> removed_groups;
    std::optional<std::string> runtime_config;
};

class Writer {
public:
    struct Options {
        /// How long a change may wait for a reader that is stuck in mid-read, when it needs that reader's memory.
        std::chrono::milliseconds patience{1000};
        StepHook step = [] {};
    };

    /// Takes the table over as it is, also from a writer that died in mid-update. Refused if it is damaged.
    Writer(std::shared_ptr<Segment> segment, Options options);
    Writer(const Writer&) = delete;
    Writer& operator=(const Writer&) = delete;

    /// Sets aside all that the changes need, or throws Refused. Then it runs `before_publishing`, whose exception
    /// also leaves the table as it was. From there on nothing can fail.
    void apply(const Changes& changes, const std::function<void()>& before_publishing = {});

    /// The addresses now in the table, for a new writer to compare with what it knows.
    [[nodiscard]] std::vector<Ip> user_addresses() const;
    [[nodiscard]] std::vector<Ip> group_addresses() const;
    /// Changes with each update that raises a class.
    [[nodiscard]] uint32_t raises() const { return header_.raises.load(std::memory_order_relaxed); }
    [[nodiscard]] uint64_t table_bytes() const { return header_.bytes; }
    [[nodiscard]] uint64_t heap_bytes_used() const { return live_lines_ * line_bytes; }

private:
    /// An index for each family.
    struct Indexes {
        IndexWriter<Ip4> v4;
        IndexWriter<Ip6> v6;

        [[nodiscard]] uint32_t find(const Ip& key) const;
        void put(const Ip& key, uint32_t value);
        void erase(const Ip& key, uint64_t epoch);
        void for_each(const std::function<void(Ip, uint32_t)>& visit) const;
    };
    class Tags {
    public:
        void recover(const std::vector<Tag>& held, uint8_t generation);
        Tag take();
        void give_back(Tag tag) { free_.emplace_back(tag.number(), static_cast<uint8_t>(tag.generation() + 1)); }

    private:
        std::vector<Tag> free_;
        uint32_t next_ = 0;
        uint8_t first_generation_ = 0;
    };
    struct Run {
        uint32_t first;
        uint32_t lines;
    };
    struct Retired {
        uint64_t epoch;
        Run run;
    };
    /// A record that is written but not yet published.
    struct Draft {
        std::optional<Ip> group;  ///< nothing: the runtime configuration
        Run run;
    };
    /// How many keys of each family an update adds and removes.
    struct Tally {
        std::array<size_t, 2> added{};
        std::array<size_t, 2> removed{};
    };

    void recover();
    [[nodiscard]] Run run_at(uint32_t line) const;
    void reserve(Indexes& indexes, const Tally& tally, size_t capacity, const std::string& limit);
    void reserve_slots(const Changes& changes);
    void draft_records(const Changes& changes, std::vector<Draft>& drafts);
    Run draft(const std::vector<uint8_t>& record);
    void publish(const Changes& changes, const std::vector<Draft>& drafts);
    [[nodiscard]] bool raises_a_class(const Changes& changes) const;
    void publish_user(const Ip& address, std::optional<Priority> priority);
    void mark_normal(const Ip& address, bool is_normal);
    void retire(uint32_t line);
    uint64_t reclaim();
    bool wait_until(const std::function<bool(uint64_t oldest_reader)>& ready);

    std::shared_ptr<Segment> segment_;
    Header& header_;
    Options options_;
    Indexes users_;
    Indexes groups_;
    NormalMapWriter<Ip4> normal_addresses_;
    std::optional<NormalMapWriter<Ip6>> normal_prefixes_;
    Tags user_tags_;
    Tags group_tags_;
    Heap heap_;
    uint64_t live_lines_ = 0;
    std::deque<Retired> retired_;
    /// The epoch from which on readers see nothing that the update under way unlinks.
    uint64_t next_epoch_ = 0;
    /// Nothing is reused until readers have reached this: they may hold what the last writer unlinked.
    uint64_t takeover_epoch_ = 0;
};

}  // namespace iops::table

#include "dataplane/table/segment.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstring>
#include <system_error>
#include <vector>

#include "dataplane/table/normal_map.hpp"

namespace iops::table {
namespace {

constexpr size_t huge_page_bytes = 2 << 20;
constexpr int madvise_collapse = 25;  // MADV_COLLAPSE: Linux 6.1, newer than our C library

Refused refused_by_system(const std::string& what) {
    return Refused{what + ": " + std::generic_category().message(errno)};
}

uint64_t round_up(uint64_t bytes, uint64_t unit) {
    return (bytes + unit - 1) / unit * unit;
}

std::array<char, 36> this_boot() {
    std::array<char, 36> id{};
    const Fd file(::open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC));
    if (read(file.get(), id.data(), id.size()) < 0) id.fill(0);
    return id;
}

template <class Address>
void plan_index(IndexHeader& index, uint64_t entries, uint64_t& offset) {
    constexpr uint64_t smallest = 64;
    constexpr uint64_t per_eight_buckets = Bucket<Address>::slots * Bucket<Address>::fill_eighths;
    std::vector<uint64_t> sizes{std::max(smallest, round_up(entries * 8, per_eight_buckets) / per_eight_buckets)};
    while (sizes.back() / 2 >= smallest && sizes.size() < IndexHeader::max_levels) sizes.push_back(sizes.back() / 2);
    index.level_count = 0;
    std::reverse(sizes.begin(), sizes.end());
    for (const uint64_t size : sizes) {
        index.levels[index.level_count++] = {offset, size};
        offset += round_up(size * (line_bytes + 1), line_bytes);
    }
}

/// Fills in the format version, and the geometry that follows from it and the capacity.
void plan(Header& header, const Capacity& capacity, Ipv6Owner owner) {
    header.version = format_version(owner);
    header.normal_map_pages = 8 + capacity.users / 8192;
    uint64_t offset = header_bytes + NormalMap<Ip4>::bytes_for(header.normal_map_pages);
    if (owner == Ipv6Owner::prefix) offset += NormalMap<Ip6>::bytes_for(header.normal_map_pages);
    plan_index<Ip4>(header.users[0], capacity.users, offset);
    plan_index<Ip6>(header.users[1], capacity.users, offset);
    plan_index<Ip4>(header.groups[0], capacity.groups, offset);
    plan_index<Ip6>(header.groups[1], capacity.groups, offset);
    header.capacity = capacity;
    header.heap_offset = offset;
    header.bytes = round_up(offset + capacity.heap_bytes, header_bytes);
}

bool same_geometry(const std::array<IndexHeader, 2>& found, const std::array<IndexHeader, 2>& planned) {
    return std::equal(found.begin(), found.end(), planned.begin(), [](const IndexHeader& a, const IndexHeader& b) {
        return a.level_count == b.level_count && a.current.load(std::memory_order_relaxed) < a.level_count &&
               std::memcmp(&a.levels, &b.levels, sizeof a.levels) == 0;
    });
}

void check_header(const Header& header, size_t bytes, const std::string& path) {
    if (header.magic != magic) throw Refused(path + " is not a table");
    if (header.version != format_version(header.ipv6_owner()))
        throw Refused(path + " has format version " + std::to_string(header.version) + ", which is unknown here");
    if (header.boot_id != this_boot()) throw Refused(path + " is left from before the machine restarted");
    Header planned{};
    plan(planned, header.capacity, header.ipv6_owner());
    if (header.bytes != bytes || planned.bytes != bytes || header.heap_offset != planned.heap_offset ||
        header.normal_map_pages != planned.normal_map_pages || !same_geometry(header.users, planned.users) ||
        !same_geometry(header.groups, planned.groups)) {
        throw Refused(path + " is damaged: its size and its header disagree");
    }
}

flock byte_lock(unsigned slot) {
    return {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = slot, .l_len = 1, .l_pid = 0};
}

}  // namespace

std::shared_ptr<Segment> Segment::create(const std::string& path, const Capacity& capacity, Ipv6Owner owner) {
    unlink(path.c_str());
    Fd file(::open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0660));
    if (!file || fchmod(file.get(), 0660) != 0) throw refused_by_system("cannot create " + path);
    // Claim the space now: a full file system would otherwise show up later, as SIGBUS.
    Header planned{};
    plan(planned, capacity, owner);
    const uint64_t bytes = planned.bytes;
    errno = posix_fallocate(file.get(), 0, static_cast<off_t>(bytes));
    if (errno != 0) {
        const Refused failure = refused_by_system("cannot make " + path + " " + std::to_string(bytes) + " bytes long");
        unlink(path.c_str());
        throw Refused(failure);
    }
    auto segment = std::make_shared<Segment>(std::move(file), bytes);
    madvise(segment->base_, bytes, madvise_collapse);  // huge pages on tmpfs, where the kernel allows
    Header& header = segment->header();
    plan(header, capacity, owner);
    header.boot_id = this_boot();
    header.epoch = 1;
    header.magic = magic;
    return segment;
}

std::shared_ptr<Segment> Segment::open(const std::string& path, Access access) {
    Fd file(::open(path.c_str(), O_RDWR | O_CLOEXEC));
    if (!file && errno == ENOENT) return nullptr;
    struct stat status {};
    if (!file || fstat(file.get(), &status) != 0) throw refused_by_system("cannot open " + path);
    const auto bytes = static_cast<size_t>(status.st_size);
    if (bytes < header_bytes) throw Refused(path + " is too short to be a table");
    auto segment = std::make_shared<Segment>(std::move(file), bytes);
    check_header(segment->header(), bytes, path);
    if (access == Access::read) {
        // The first huge page stays writable, because it holds the reader slots.
        if (bytes > huge_page_bytes) mprotect(segment->base_ + huge_page_bytes, bytes - huge_page_bytes, PROT_READ);
        madvise(segment->base_, bytes, MADV_POPULATE_READ);  // no packet should wait for a page fault
    }
    return segment;
}

Segment::Segment(Fd file, size_t bytes) : file_(std::move(file)), bytes_(bytes) {
    // A huge page needs an aligned address, so reserve more than we need and trim it.
    auto* room = static_cast<uint8_t*>(
        mmap(nullptr, bytes + huge_page_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
    if (room == MAP_FAILED) throw refused_by_system("cannot map the table");
    const size_t skip =
        round_up(reinterpret_cast<uintptr_t>(room), huge_page_bytes) - reinterpret_cast<uintptr_t>(room);
    base_ = room + skip;
    if (mmap(base_, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file_.get(), 0) == MAP_FAILED) {
        const Refused failure = refused_by_system("cannot map the table");
        munmap(room, bytes + huge_page_bytes);
        throw Refused(failure);
    }
    if (skip != 0) munmap(room, skip);
    munmap(base_ + bytes, huge_page_bytes - skip);
    madvise(base_, bytes, MADV_HUGEPAGE);
}

Segment::~Segment() {
    munmap(base_, bytes_);
}

bool Segment::is_at(const std::string& path) const {
    struct stat ours {};
    struct stat named {};
    return fstat(file_.get(), &ours) == 0 && stat(path.c_str(), &named) == 0 && ours.st_ino == named.st_ino &&
           ours.st_dev == named.st_dev;
}

std::pair<unsigned, Fd> Segment::claim_reader_slot() const {
    // Locks belong to an open file description, so each reader needs one of its own.
    Fd own(::open(("/proc/self/fd/" + std::to_string(file_.get())).c_str(), O_RDWR | O_CLOEXEC));
    if (!own) throw refused_by_system("cannot open the table for a reader");
    for (unsigned slot = 0; slot < max_readers; slot++) {
        flock lock = byte_lock(slot);
        if (fcntl(own.get(), F_OFD_SETLK, &lock) == 0) return {slot, std::move(own)};
    }
    throw Refused("the table already has its " + std::to_string(max_readers) + " readers");
}

bool Segment::reader_is_alive(unsigned slot) const {
    flock lock = byte_lock(slot);
    return fcntl(file_.get(), F_OFD_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
}

}  // namespace iops::table

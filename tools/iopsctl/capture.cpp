// `iopsctl trace` and `iopsctl capture`: two views of the frames that the data plane copies out.
#include <netinet/in.h>

#include <set>

#include "common/address.hpp"
#include "common/rpc/message.hpp"
#include "common/text.hpp"
#include "tools/iopsctl/sheet.hpp"
#include "tools/iopsctl/views.hpp"
#include "tools/iopsctl/watch.hpp"

namespace iops::ctl {
namespace {

/// Puts addresses in place of the users and groups that a filter names.
std::string filter_from(Shell& shell, const std::vector<std::string>& given) {
    static const std::set<std::string> keywords{"and",   "or",        "not", "src",   "dst",  "host",      "net",
                                                "port",  "portrange", "udp", "tcp",   "ip",   "ip6",       "icmp",
                                                "icmp6", "igmp",      "arp", "ether", "vlan", "multicast", "broadcast",
                                                "less",  "greater",   "len", "proto"};
    std::vector<std::string> words;
    for (const std::string& argument : given) {
        // An ID may hold a space, and a whole filter may come as one argument.
        const bool is_name =
            argument.find(' ') != std::string::npos && rpc::attempt([&] {
                                                           return shell.call("resolve", {{"name", argument}});
                                                       }).index() == 0;
        for (const std::string& word : is_name ? std::vector{argument} : split_cell(argument, " "))
            words.push_back(word);
    }
    std::vector<std::string> filter;
    for (const std::string& word : words) {
        const auto follows = [&](std::initializer_list<std::string_view> any) {
            return !filter.empty() && std::ranges::count(any, filter.back()) != 0;
        };
        const bool is_number = word.find_first_not_of("0123456789abcdefABCDEF.:/") == std::string::npos &&
                               word.find_first_of("0123456789:") != std::string::npos;
        const bool may_be_name = !is_number && !keywords.contains(word) &&
                                 (filter.empty() || follows({"host", "src", "dst", "and", "or", "not", "("}));
        const rpc::Outcome found = may_be_name ? rpc::attempt([&] {
            return shell.call("resolve", {{"name", word}});
        })
                                               : Json();
        const auto* error = std::get_if<Error>(&found);
        // Otherwise libpcap would ask DNS, which an isolated site does not have.
        if (error != nullptr &&
            (error->fault() != Fault::not_found || follows({"host"}) || word.find('@') != std::string::npos))
            throw *error;
        if (error != nullptr || !may_be_name) {
            filter.push_back(word);
            continue;
        }
        if (follows({"host"})) filter.pop_back();
        const std::string direction = follows({"src", "dst"}) ? filter.back() + " " : "";
        if (!direction.empty()) filter.pop_back();
        std::vector<std::string> parts;
        for (const Json& prefix : std::get<Json>(found)["prefixes"])
            parts.push_back(direction + "net " + prefix.get<std::string>());
        filter.push_back("(" + join(parts, " or ") + ")");
    }
    return join(filter, " ");
}

/// The frame's source and destination, if it is IP.
std::optional<std::pair<Ip, Ip>> ends_of(std::span<const uint8_t> frame) {
    const bool v4 = frame.size() >= 34 && frame[12] == 0x08 && frame[13] == 0x00;
    if (!v4 && (frame.size() < 54 || frame[12] != 0x86 || frame[13] != 0xdd)) return std::nullopt;
    const size_t width = v4 ? 4 : 16;
    return std::pair(Ip::from_bytes(frame.subspan(v4 ? 26 : 22, width)).value_or(Ip{}),
                     Ip::from_bytes(frame.subspan(v4 ? 30 : 38, width)).value_or(Ip{}));
}

/// Gives each record `source_id` and `destination_id`.
void add_ids(Shell& shell, Json& records) {
    std::set<std::string> addresses;
    for (Json& record : records) {
        const auto ends = ends_of(from_hex(record["frame"].get<std::string>()));
        record["source_id"] = ends ? *addresses.insert(ends->first.text()).first : "";
        record["destination_id"] = ends ? *addresses.insert(ends->second.text()).first : "";
    }
    const Json names = addresses.empty() ? Json::object() : shell.call("names", {{"addresses", addresses}});
    for (Json& record : records) {
        for (const char* end : {"source_id", "destination_id"})
            record[end] = names.value(record[end].get<std::string>(), Json());
    }
}

/// Like "sip:alice@iops.example > ?", or nothing.
std::string parties_of(const Json& record) {
    const auto id = [&](const char* end) { return record[end].is_null() ? "?" : cell(record[end]); };
    return record["source_id"].is_null() && record["destination_id"].is_null()
               ? ""
               : id("source_id") + " > " + id("destination_id");
}

/// Runs a capture and hands each record to `use`. `started` runs once the filter has been accepted.
size_t follow(Shell& shell, Json params, const std::function<void()>& started,
              const std::function<void(const Json&)>& use) {
    Watch watch(params);
    params["filter"] = filter_from(shell, params.value("filter", std::vector<std::string>{}));
    const Json handle = shell.call("capture.start", params);
    size_t count = 0;
    uint64_t missed = 0;
    try {
        started();
        for (bool last = false; !last;) {
            last = !watch.goes_on();
            Json part = shell.call("capture.read", handle);
            add_ids(shell, part["records"]);
            missed = part["missed"];
            for (const Json& record : part["records"]) {
                if (!watch.take()) break;
                use(record);
                count++;
            }
            static_cast<void>(fflush(nullptr));
            if (part["records"].empty() && !last) Interruption::wait(-1, 20 * millisecond);
        }
    } catch (const Error& error) {
        if (error.fault() != Fault::not_found) shell.call("capture.stop", handle);
        throw;
    }
    shell.call("capture.stop", handle);
    if (missed != 0) fmt::print(stderr, "iopsctl: {} more came too fast to be copied; narrow the filter\n", missed);
    return count;
}

std::string summarise(std::span<const uint8_t> frame) {
    const auto number = [&](size_t at) {
        return at + 2 <= frame.size() ? unsigned{frame[at]} << 8U | frame[at + 1] : 0;
    };
    const auto ends = ends_of(frame);
    if (!ends) return fmt::format("ethertype {:#06x}", number(12));
    const auto& [source, destination] = *ends;
    const bool v4 = source.is_v4();
    const unsigned protocol = frame[v4 ? 23 : 20];
    const size_t transport = 14 + (v4 ? (frame[14] & 0xfU) * 4 : 40);
    const std::string tail =
        fmt::format("dscp {} ttl {}", v4 ? frame[15] >> 2U : number(14) >> 6U & 0x3fU, frame[v4 ? 22 : 21]);
    if (protocol != IPPROTO_UDP || (v4 && (number(20) & 0x1fffU) != 0)) {
        return fmt::format("{} > {} protocol {} {}", source.text(), destination.text(), protocol, tail);
    }
    return fmt::format("{} > {} UDP {}", Endpoint{source, static_cast<uint16_t>(number(transport))}.text(),
                       Endpoint{destination, static_cast<uint16_t>(number(transport + 2))}.text(), tail);
}

/// Writes the four kinds of block that we need (draft-ietf-opsawg-pcapng). libpcap cannot write this format.
class PcapngWriter {
public:
    explicit PcapngWriter(FILE* file) : file_(file) {
        write_block(0x0a0d0d0a, raw(uint32_t{0x1a2b3c4d}) + raw(uint32_t{1}) + raw(int64_t{-1}));
        for (const char* port : {"sgi", "mb2u"}) {
            constexpr uint32_t ethernet = 1;
            write_block(1, raw(ethernet) + raw(uint32_t{0}) + option(2, port) + option(9, "\x09") +
                               option(0, ""));  // nanoseconds
        }
    }

    void write(const Json& record) {
        const std::vector<uint8_t> frame = from_hex(record["frame"].get<std::string>());
        if (const auto ends = ends_of(frame)) {
            write_name(ends->first, record["source_id"]);
            write_name(ends->second, record["destination_id"]);
        }
        const auto time = record["time_ns"].get<uint64_t>();
        const uint32_t direction = record["event"] == "sent" ? 2 : 1;
        write_block(6, raw(record["port"] == "sgi" ? 0U : 1U) + raw(static_cast<uint32_t>(time >> 32U)) +
                           raw(static_cast<uint32_t>(time)) + raw(static_cast<uint32_t>(frame.size())) +
                           raw(record["length"].get<uint32_t>()) + padded({frame.begin(), frame.end()}) +
                           option(2, raw(direction)) +
                           (record["drop"].is_null() ? "" : option(1, "dropped: " + cell(record["drop"]))) +
                           option(0, ""));
    }

private:
    template <class T>
    static std::string raw(T value) {
        return {reinterpret_cast<const char*>(&value), sizeof value};
    }
    static std::string padded(std::string bytes) { return bytes.append(-bytes.size() % 4, '\0'); }
    static std::string option(uint16_t code, const std::string& value) {
        return raw(code) + raw(static_cast<uint16_t>(value.size())) + padded(value);
    }
    /// Wireshark shows it in place of the address.
    void write_name(const Ip& address, const Json& id) {
        if (id.is_null() || std::exchange(names_[address], cell(id)) == cell(id)) return;
        const std::string bytes(address.bytes().begin(), address.bytes().end());
        write_block(4, option(address.is_v4() ? 1 : 2, bytes + cell(id) + '\0') + option(0, ""));
    }
    void write_block(uint32_t type, const std::string& body) {
        const std::string length = raw(static_cast<uint32_t>(body.size() + 12));
        const std::string block = raw(type) + length + body + length;
        if (fwrite(block.data(), block.size(), 1, file_) != 1 || ferror(file_) != 0)
            throw system_failure("cannot write the capture");
    }

    FILE* file_;
    std::map<Ip, std::string> names_;
};

}  // namespace

int run_trace(Shell& shell, const Command& /*command*/, Json params) {
    params["snaplen"] = 128;
    const auto started = [] { fmt::print(stderr, "tracing; Ctrl-C ends it\n"); };
    follow(shell, std::move(params), started, [&](const Json& record) {
        if (shell.json) return fmt::print("{}\n", to_line(record));
        fmt::print("{}  {:<4}  {:<8}  {}{}, {} bytes{}\n", time_of_day(record["time_ns"]), cell(record["port"]),
                   cell(record["event"]), parties_of(record).empty() ? "" : parties_of(record) + ", ",
                   summarise(from_hex(record["frame"].get<std::string>())), cell(record["length"]),
                   record["drop"].is_null() ? "" : ": " + cell(record["drop"]));
    });
    return 0;
}

int run_capture(Shell& shell, const Command& /*command*/, Json params) {
    const std::string path = params["file"];
    params.erase("file");
    Handle<FILE, fclose> file;
    std::optional<PcapngWriter> writer;
    const auto open_file = [&] {
        file.reset(path == "-" ? fdopen(dup(STDOUT_FILENO), "w") : fopen(path.c_str(), "we"));
        if (!file) throw system_failure("cannot write {}", path);
        writer.emplace(file.get());
        fmt::print(stderr, "capturing; Ctrl-C ends it\n");
    };
    const size_t count =
        follow(shell, std::move(params), open_file, [&](const Json& record) { writer->write(record); });
    if (fflush(file.get()) != 0 || ferror(file.get()) != 0) throw system_failure("cannot write {}", path);
    fmt::print(stderr, "{} packets saved\n", count);
    return 0;
}

}  // namespace iops::ctl

// `iopsctl batch`: reads the next lines while iops-control applies the last ones.
#include <fcntl.h>
#include <poll.h>

#include "common/text.hpp"
#include "tools/iopsctl/command.hpp"

namespace iops::ctl {
namespace {

constexpr size_t commands_per_call = 4000;
constexpr size_t bytes_per_call = 1 << 20;
constexpr size_t longest_line = 128 << 10;
constexpr size_t largest_wide_file = size_t{256} << 20U;

/// Lines as they come, so that a pipe's commands take effect without waiting for its end.
class LineReader {
public:
    explicit LineReader(const std::string& path)
        : name_(path == "-" ? "standard input" : printable(path)),
          file_(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC)) {
        if (!file_) throw system_failure("cannot open {}", name_);
    }

    [[nodiscard]] const std::string& name() const { return name_; }
    [[nodiscard]] size_t number() const { return number_; }

    /// `before_waiting` is called when the next line is not there yet.
    std::optional<std::string_view> next(const std::function<void()>& before_waiting) {
        number_++;
        size_t end = line_end();
        while (end == std::string::npos && !ended_ && text_.size() - taken_ <= longest_line) {
            if (pollfd ready{file_.get(), POLLIN, 0}; poll(&ready, 1, 0) == 0) before_waiting();
            read_more();
            end = line_end();
        }
        if (end == std::string::npos && taken_ == text_.size()) return std::nullopt;
        const std::string_view line = std::string_view(text_).substr(taken_, end - taken_);
        if (line.size() > longest_line) throw Error(Fault::limit, "the line is over {} bytes", longest_line);
        after_return_ = end != std::string::npos && text_[end] == '\r';
        taken_ = std::min(taken_ + line.size() + 1, text_.size());
        constexpr std::string_view mark = "\xef\xbb\xbf";
        return line.starts_with(mark) ? line.substr(mark.size()) : line;
    }

private:
    size_t line_end() {
        if (taken_ < text_.size() && std::exchange(after_return_, false) && text_[taken_] == '\n') taken_++;
        const auto end = std::find_if(text_.begin() + static_cast<ptrdiff_t>(taken_), text_.end(),
                                      [](char letter) { return letter == '\n' || letter == '\r'; });
        return end == text_.end() ? std::string::npos : static_cast<size_t>(end - text_.begin());
    }

    void read_block() {
        std::array<char, 65536> block;
        const ssize_t got = read(file_.get(), block.data(), block.size());
        if (got < 0) throw system_failure("cannot read it");
        text_.append(block.data(), static_cast<size_t>(got));
        ended_ = got == 0;
    }

    void read_more() {
        text_.erase(0, std::exchange(taken_, 0));
        read_block();
        if (number_ != 1 || text_.substr(0, 8).find('\0') == std::string::npos) return;
        // UTF-16, as PowerShell writes it.
        const size_t width = wide_letter_bytes(text_);
        if (width == 1) return;
        require_size(file_, name_, largest_wide_file);
        for (size_t line_start = 0; !ended_ && text_.size() <= largest_wide_file;) {
            const size_t last_end = text_.substr(line_start).find_last_of("\r\n");
            if (last_end != std::string::npos) line_start += last_end;
            if (text_.size() - line_start > width * longest_line)
                throw Error(Fault::limit, "a line is over {} bytes", longest_line);
            read_block();
        }
        if (!ended_) throw Error(Fault::limit, "a UTF-16 file may have {} bytes at most", largest_wide_file);
        text_ = decode_text(std::move(text_));
    }

    std::string name_;
    Fd file_;
    std::string text_;
    size_t taken_ = 0;
    size_t number_ = 0;
    bool ended_ = false;
    bool after_return_ = false;
};

/// An Error that already names its line.
struct LineError : Error {
    LineError(const std::string& file, size_t line, std::string_view cause)
        : Error("{}:{}: {} (the lines before line {} are applied, and no others)", file, line, cause, line) {}
};

/// Keeps one call in flight, and sends the next only once that one has succeeded.
class Sender {
public:
    Sender(Shell& shell, std::string file) : shell_(shell), file_(std::move(file)) {}

    void add(size_t line, Invocation invocation) {
        if (invocation.command->gives_notice()) invocation.params["notice"] = true;
        commands_ += commands_.empty() ? R"({"commands":[{"method":")" : R"(,{"method":")";
        commands_ += invocation.command->method() + R"(","params":)" + to_line(invocation.params) + "}";
        lines_.push_back(line);
        if (lines_.size() == commands_per_call || commands_.size() >= bytes_per_call) send();
    }
    void finish() {
        send();
        collect();
    }
    [[nodiscard]] size_t applied() const { return applied_; }

private:
    void send() {
        collect();
        if (lines_.empty()) return;
        shell_.client().send_text("batch", std::exchange(commands_, {}) + "]}");
        lines_in_flight_ = std::exchange(lines_, {});
    }
    void collect() {
        const std::vector<size_t> lines = std::exchange(lines_in_flight_, {});
        if (lines.empty()) return;
        const Json result = warn_if_unstored(shell_.client().receive());
        applied_ += result["applied"].get<size_t>();
        for (const Json& each : result.value("notices", Json::array())) {
            constexpr size_t most_notices = 20;
            if (++notices_ > most_notices) break;
            fmt::print(stderr, "iopsctl: {}:{}: {}{}\n", file_, lines.at(each["position"]),
                       printable(each.value("notice", "")),
                       notices_ == most_notices ? " (any more like this are not shown)" : "");
        }
        if (result.contains("error"))
            throw LineError(file_, lines.at(result["applied"]), result["error"]["message"].get<std::string>());
    }

    Shell& shell_;
    std::string file_;
    std::string commands_;
    std::vector<size_t> lines_;
    std::vector<size_t> lines_in_flight_;
    size_t applied_ = 0;
    size_t notices_ = 0;
};

}  // namespace

int run_batch(Shell& shell, const Command& command, Json params) {
    LineReader reader(params["file"]);
    shell.client();
    Sender sender(shell, reader.name());
    const std::function<void()> finish = [&] { sender.finish(); };
    try {
        while (const std::optional<std::string_view> line = reader.next(finish)) {
            if (find_invalid_utf8(*line) != std::string_view::npos)
                throw Error("it is not UTF-8; save the file as UTF-8");
            std::vector<std::string> words = split_words(trim(*line));
            if (!words.empty() && words.front() == "iopsctl") words.erase(words.begin());
            if (words.empty()) continue;
            Invocation invocation = parse(words, shell);
            if (invocation.command == &command) throw Error("a batch cannot run another");
            const bool asks = invocation.params.contains("password_stdin");
            if (asks && params["file"] == "-")
                throw Error("standard input holds the batch; use `account import`, or --ha1");
            if (invocation.command != nullptr && !invocation.command->run && !asks) {
                sender.add(reader.number(), std::move(invocation));
                continue;
            }
            sender.finish();
            if (execute(shell, std::move(invocation)) != 0) throw Error("the command failed");
        }
        sender.finish();
    } catch (const LineError&) {
        throw;
    } catch (const Error& error) {
        if (error.fault() == Fault::unavailable) {
            throw Error("{}: {} ({} changes are known to be applied)", reader.name(), error.what(), sender.applied());
        }
        sender.finish();
        throw LineError(reader.name(), reader.number(), error.what());
    }
    if (shell.json) fmt::print("{}\n", to_line({{"applied", sender.applied()}}));
    return 0;
}

}  // namespace iops::ctl

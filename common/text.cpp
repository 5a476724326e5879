#include "common/text.hpp"

#include <fcntl.h>
#include <iconv.h>
#include <sys/stat.h>
#include <termios.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "common/error.hpp"
#include "common/handle.hpp"

namespace iops {
namespace {

/// The length of the UTF-8 sequence that `text` starts with (RFC 3629 section 4), or 0.
size_t sequence_length(std::string_view text) {
    const auto byte = [&](size_t at) { return at < text.size() ? static_cast<uint8_t>(text[at]) : uint8_t{0}; };
    const uint8_t lead = byte(0);
    if (lead < 0x80) return 1;
    if (lead < 0xc2 || lead > 0xf4) return 0;
    const size_t length = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    const uint8_t least = lead == 0xe0 ? 0xa0 : lead == 0xf0 ? 0x90 : 0x80;
    const uint8_t most = lead == 0xed ? 0x9f : lead == 0xf4 ? 0x8f : 0xbf;
    if (byte(1) < least || byte(1) > most) return 0;
    for (size_t at = 2; at < length; at++) {
        if ((byte(at) & 0xc0U) != 0x80U) return 0;
    }
    return length;
}

/// Two letters that have changed places count as one edit.
size_t edit_distance(std::string_view from, std::string_view to) {
    std::vector<std::vector<size_t>> edits(from.size() + 1, std::vector<size_t>(to.size() + 1));
    for (size_t i = 0; i <= from.size(); i++) {
        for (size_t j = 0; j <= to.size(); j++) {
            size_t& best = edits[i][j] = i + j;
            if (i == 0 || j == 0) continue;
            best = std::min(
                {edits[i - 1][j] + 1, edits[i][j - 1] + 1, edits[i - 1][j - 1] + (from[i - 1] == to[j - 1] ? 0 : 1)});
            if (i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1])
                best = std::min(best, edits[i - 2][j - 2] + 1);
        }
    }
    return edits.back().back();
}

/// The wide encoding that a byte-order mark, or the zero bytes beside ASCII letters, reveal.
std::string wide_encoding(std::string_view bytes) {
    using namespace std::string_view_literals;
    if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
    if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
    if (bytes.starts_with("\xff\xfe")) return "UTF-16LE";
    if (bytes.starts_with("\xfe\xff")) return "UTF-16BE";
    if (bytes.size() < 4) return {};
    if (bytes[0] != 0 && bytes[1] == 0 && bytes[2] != 0 && bytes[3] == 0) return "UTF-16LE";
    if (bytes[0] == 0 && bytes[1] != 0 && bytes[2] == 0 && bytes[3] != 0) return "UTF-16BE";
    return {};
}

std::string convert_to_utf8(std::string bytes, const std::string& encoding) {
    iconv_t opened = iconv_open("UTF-8", encoding.c_str());
    if (reinterpret_cast<intptr_t>(opened) == -1) {
        throw Error("{} is not a known encoding; `iconv --list` names them", quote(encoding));
    }
    const Handle<void, iconv_close> converter(opened);
    std::string text(bytes.size() * 4, '\0');
    char* in = bytes.data();
    char* out = text.data();
    size_t in_left = bytes.size();
    size_t out_left = text.size();
    const bool failed = iconv(opened, &in, &in_left, &out, &out_left) == static_cast<size_t>(-1);
    text.resize(text.size() - out_left);
    if (failed) throw Error("line {} is not valid {}", std::count(text.begin(), text.end(), '\n') + 1, encoding);
    return text;
}

}  // namespace

std::string printable(std::string_view text) {
    std::string shown;
    shown.reserve(text.size());
    while (!text.empty()) {
        const size_t length = sequence_length(text);
        const auto lead = static_cast<uint8_t>(text[0]);
        const bool c1_control = length == 2 && lead == 0xc2 && static_cast<uint8_t>(text[1]) < 0xa0;
        const bool safe = length != 0 && lead >= 0x20 && lead != 0x7f && !c1_control;
        if (safe) {
            shown += text.substr(0, length);
        } else {
            shown += fmt::format("\\x{:02x}", lead);
        }
        text.remove_prefix(safe ? length : 1);
    }
    return shown;
}

std::string quote(std::string_view text) {
    constexpr size_t longest = 100;
    return "'" + printable(text.substr(0, longest)) + (text.size() > longest ? "...'" : "'");
}

std::string double_quoted(std::string_view text) {
    std::string quoted = "\"";
    for (const char letter : text) {
        if (letter == '"' || letter == '\\') quoted += '\\';
        quoted += letter;
    }
    return quoted + '"';
}

std::string_view trim(std::string_view text) {
    constexpr std::string_view no_break_space = "\xc2\xa0";
    constexpr std::string_view spaces = " \t\r\n";
    for (;;) {
        if (!text.empty() && spaces.find(text.front()) != std::string_view::npos) {
            text.remove_prefix(1);
        } else if (!text.empty() && spaces.find(text.back()) != std::string_view::npos) {
            text.remove_suffix(1);
        } else if (text.starts_with(no_break_space)) {
            text.remove_prefix(no_break_space.size());
        } else if (text.ends_with(no_break_space)) {
            text.remove_suffix(no_break_space.size());
        } else {
            return text;
        }
    }
}

std::string lower(std::string_view text) {
    std::string lowered(text);
    for (char& letter : lowered) {
        if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
    }
    return lowered;
}

std::string join(const std::vector<std::string>& parts, std::string_view separator) {
    std::string joined;
    for (size_t i = 0; i < parts.size(); i++) {
        if (i > 0) joined += separator;
        joined += parts[i];
    }
    return joined;
}

std::string to_hex(std::span<const uint8_t> bytes) {
    constexpr std::string_view digits = "0123456789abcdef";
    std::string text;
    text.reserve(bytes.size() * 2);
    for (const uint8_t byte : bytes) {
        text += digits[byte >> 4U];
        text += digits[byte & 0xfU];
    }
    return text;
}

std::vector<uint8_t> from_hex(std::string_view text) {
    std::vector<uint8_t> bytes(text.size() / 2);
    bool good = text.size() % 2 == 0;
    for (size_t i = 0; good && i < bytes.size(); i++) {
        const char* digits = text.data() + 2 * i;
        good = std::from_chars(digits, digits + 2, bytes[i], 16).ptr == digits + 2;
    }
    if (!good) throw Error("{} is not pairs of hexadecimal digits", quote(text));
    return bytes;
}

uint64_t parse_number(std::string_view text, uint64_t least, uint64_t most, std::string_view what) {
    uint64_t number = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
    if (error != std::errc{} || end != text.data() + text.size() || number < least || number > most) {
        throw Error("{} must be a whole number from {} to {}, not {}", what, least, most, quote(text));
    }
    return number;
}

size_t position_among(std::string_view text, std::span<const std::string_view> names, std::string_view what) {
    const auto found = std::find(names.begin(), names.end(), text);
    if (found != names.end()) return static_cast<size_t>(found - names.begin());
    throw Error("{} is not {}; choose {} or {}", quote(text), what, join({names.begin(), names.end() - 1}, ", "),
                names.back());
}

std::string suggestion(std::string_view word, const std::vector<std::string>& choices) {
    const std::string* nearest = nullptr;
    size_t least = 3;
    for (const std::string& choice : choices) {
        const size_t distance =
            choice.ends_with("." + std::string(word)) ? 1 : edit_distance(word.substr(0, 64), choice);
        // Of two that are as near, the one of the same length is the likelier.
        if (distance < least || (distance == least && nearest != nullptr && choice.size() == word.size() &&
                                 nearest->size() != word.size())) {
            least = distance;
            nearest = &choice;
        }
    }
    return nearest != nullptr ? fmt::format("; did you mean {}?", *nearest) : "";
}

void require_size(const Fd& file, const std::string& name, size_t limit) {
    if (struct stat status{};
        fstat(file.get(), &status) == 0 && S_ISREG(status.st_mode) && static_cast<size_t>(status.st_size) > limit)
        throw Error(Fault::limit, "{} is over the limit of {} bytes", name, limit);
}

size_t wide_letter_bytes(std::string_view bytes) {
    const std::string encoding = wide_encoding(bytes);
    return encoding.empty() ? 1 : encoding.starts_with("UTF-16") ? 2 : 4;
}

std::string read_file(const std::string& path, size_t limit) {
    const Fd file(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC));
    if (!file) throw system_failure("cannot open {}", printable(path));
    require_size(file, printable(path), limit);
    std::string bytes;
    std::array<char, 65536> block{};
    for (;;) {
        const ssize_t got = read(file.get(), block.data(), block.size());
        if (got < 0) throw system_failure("cannot read {}", printable(path));
        if (got == 0) return bytes;
        if (bytes.size() + static_cast<size_t>(got) > limit)
            throw Error(Fault::limit, "{} is over the limit of {} bytes", printable(path), limit);
        bytes.append(block.data(), static_cast<size_t>(got));
    }
}

std::string read_password() {
    termios before{};
    const bool terminal = tcgetattr(STDIN_FILENO, &before) == 0;
    if (terminal) {
        termios silent = before;
        silent.c_lflag = (silent.c_lflag & ~tcflag_t{ECHO}) | ECHONL;
        tcsetattr(STDIN_FILENO, TCSANOW, &silent);
        fmt::print(stderr, "Password: ");
    }
    // A byte at a time, so that the lines after it stay for whoever reads next.
    std::string password;
    for (char letter = 0; password.size() < 4096 && read(STDIN_FILENO, &letter, 1) == 1 && letter != '\n';)
        password += letter;
    if (terminal) tcsetattr(STDIN_FILENO, TCSANOW, &before);
    if (password.ends_with('\r')) password.pop_back();
    if (find_invalid_utf8(password) != std::string::npos) throw Error("the password is not UTF-8");
    return password;
}

std::string decode_text(std::string bytes, const std::string& encoding) {
    constexpr std::string_view mark = "\xef\xbb\xbf";
    std::string from = wide_encoding(bytes);
    if (from.empty() && !bytes.starts_with(mark)) from = encoding;
    if (!from.empty()) bytes = convert_to_utf8(std::move(bytes), from);
    while (bytes.starts_with(mark)) bytes.erase(0, mark.size());
    return bytes;
}

size_t find_invalid_utf8(std::string_view text) {
    for (size_t at = 0; at < text.size();) {
        const size_t length = sequence_length(text.substr(at));
        if (length == 0) return at;
        at += length;
    }
    return std::string_view::npos;
}

}  // namespace iops

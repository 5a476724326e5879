// Reading numbers and files that people wrote, and showing their text safely.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/handle.hpp"

namespace iops {

/// The text with control characters and broken UTF-8 written as \xNN, so that it cannot drive a terminal.
std::string printable(std::string_view text);
/// The printable text in quotes, cut to a length that suits an error message.
std::string quote(std::string_view text);
/// In double quotes, with a backslash before each double quote and backslash.
std::string double_quoted(std::string_view text);

std::string_view trim(std::string_view text);
std::string lower(std::string_view text);
std::string join(const std::vector<std::string>& parts, std::string_view separator);
std::string to_hex(std::span<const uint8_t> bytes);
std::vector<uint8_t> from_hex(std::string_view text);

/// A whole number within bounds. `what` names it in the Error.
uint64_t parse_number(std::string_view text, uint64_t least, uint64_t most, std::string_view what);

/// The position of `text` among `names`. `what` is like "a delivery".
size_t position_among(std::string_view text, std::span<const std::string_view> names, std::string_view what);
template <class Enum>
Enum parse_choice(std::string_view text, std::span<const std::string_view> names, std::string_view what) {
    return static_cast<Enum>(position_among(text, names, what));
}

/// The one of `choices` that `word` is probably a misspelling of, as "; did you mean X?", or nothing.
std::string suggestion(std::string_view word, const std::vector<std::string>& choices);

/// The bytes of a file ("-" is standard input), refused past `limit`.
std::string read_file(const std::string& path, size_t limit);
/// Refuses a regular file that is over `limit` before any of it is read.
void require_size(const Fd& file, const std::string& name, size_t limit);
/// 2 for text that starts like UTF-16, 4 for UTF-32, and otherwise 1.
size_t wide_letter_bytes(std::string_view bytes);
/// One line of standard input, which a terminal does not echo.
std::string read_password();
/// UTF-8 without a byte-order mark, from bytes that are UTF-8, UTF-16 or UTF-32, or in the named `encoding`.
/// Bytes that are not valid UTF-8 are left in place when nothing says what they are.
std::string decode_text(std::string bytes, const std::string& encoding = {});
/// The offset of the first byte that is not UTF-8, or npos.
size_t find_invalid_utf8(std::string_view text);

}  // namespace iops

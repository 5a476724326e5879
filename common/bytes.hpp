// Building and reading the fields of control messages. Not for the packet path.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

namespace iops {

using Bytes = std::vector<uint8_t>;

inline void append(Bytes& bytes, std::span<const uint8_t> more) {
    std::copy(more.begin(), more.end(), std::back_inserter(bytes));
}

inline Bytes big_endian(uint64_t number, size_t width) {
    Bytes bytes(width);
    for (; width > 0; number >>= 8U) bytes[--width] = static_cast<uint8_t>(number);
    return bytes;
}
inline uint64_t from_big_endian(std::span<const uint8_t> bytes) {
    uint64_t number = 0;
    for (const uint8_t byte : bytes) number = number << 8U | byte;
    return number;
}

inline Bytes bytes_of(std::string_view text) {
    return {text.begin(), text.end()};
}
inline std::string text_in(std::span<const uint8_t> bytes) {
    return {bytes.begin(), bytes.end()};
}

}  // namespace iops

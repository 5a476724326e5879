// The arithmetic of digest authentication (RFC 2617, RFC 8760), for both ends. All results are in hexadecimal.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>

namespace iops {

enum class DigestAlgorithm : uint8_t { md5, sha256 };
inline constexpr std::array<std::string_view, 2> digest_names{"MD5", "SHA-256"};
/// Nothing for one that we do not have. A header that names none means MD5.
std::optional<DigestAlgorithm> find_digest_algorithm(std::string_view name);

std::string digest_ha1(std::string_view user, std::string_view realm, std::string_view password,
                       DigestAlgorithm algorithm = DigestAlgorithm::md5);

struct DigestInput {
    std::string method, uri, nonce;
    std::string count, client_nonce;  ///< both empty in the older form with no qop (RFC 2069)
    DigestAlgorithm algorithm = DigestAlgorithm::md5;
};
std::string digest_response(std::string_view ha1, const DigestInput& input);

std::string random_hex(size_t bytes);
/// A keyed hash, for nonces that need no memory.
std::string signature(std::string_view key, std::string_view text);
/// A short hash, to tell whether two texts are the same.
std::string fingerprint(std::string_view text);
/// In a time that does not depend on where they differ.
bool same_secret(std::string_view a, std::string_view b);

}  // namespace iops

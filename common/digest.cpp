#include "common/digest.hpp"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/rand.h>

#include <array>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops {
namespace {

std::string hash_with(DigestAlgorithm algorithm, std::string_view text) {
    static const std::array<const EVP_MD*, 2> fetched{EVP_MD_fetch(nullptr, "MD5", nullptr),
                                                      EVP_MD_fetch(nullptr, "SHA256", nullptr)};
    std::array<uint8_t, 32> sum{};
    unsigned size = 0;
    if (EVP_Digest(text.data(), text.size(), sum.data(), &size, fetched[static_cast<size_t>(algorithm)], nullptr) != 1)
        throw Error(Fault::internal, "OpenSSL has no {}", digest_names[static_cast<size_t>(algorithm)]);
    return to_hex({sum.data(), size});
}

}  // namespace

std::optional<DigestAlgorithm> find_digest_algorithm(std::string_view name) {
    if (name.empty() || lower(name) == "md5") return DigestAlgorithm::md5;
    return lower(name) == "sha-256" ? std::optional(DigestAlgorithm::sha256) : std::nullopt;
}

std::string digest_ha1(std::string_view user, std::string_view realm, std::string_view password,
                       DigestAlgorithm algorithm) {
    return hash_with(algorithm, fmt::format("{}:{}:{}", user, realm, password));
}

std::string digest_response(std::string_view ha1, const DigestInput& input) {
    const std::string protection =
        input.count.empty() ? "" : fmt::format("{}:{}:auth:", input.count, input.client_nonce);
    const std::string ha2 = hash_with(input.algorithm, input.method + ":" + input.uri);
    return hash_with(input.algorithm, fmt::format("{}:{}:{}{}", ha1, input.nonce, protection, ha2));
}

std::string random_hex(size_t bytes) {
    std::vector<uint8_t> random(bytes);
    if (RAND_bytes(random.data(), static_cast<int>(bytes)) != 1)
        throw Error(Fault::internal, "there is no source of randomness");
    return to_hex(random);
}

std::string signature(std::string_view key, std::string_view text) {
    std::array<uint8_t, 32> sum{};
    if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), reinterpret_cast<const uint8_t*>(text.data()),
             text.size(), sum.data(), nullptr) == nullptr) {
        throw Error(Fault::internal, "OpenSSL has no SHA-256");
    }
    return to_hex(std::span(sum).first(16));
}

std::string fingerprint(std::string_view text) {
    return signature("fingerprint", text).substr(0, 12);
}

bool same_secret(std::string_view a, std::string_view b) {
    return a.size() == b.size() && CRYPTO_memcmp(a.data(), b.data(), a.size()) == 0;
}

}  // namespace iops

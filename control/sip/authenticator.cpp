#include "control/sip/authenticator.hpp"

#include <charconv>

#include "common/digest.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr Nanos nonce_lifetime = 300 * second;
constexpr size_t most_nonces = 2'000'000;
constexpr size_t most_proxies = 64;
constexpr size_t most_failure_records = 200'000;

// Failures allowed in a minute. The limit for an account spares the address that it last succeeded from, so that a
// stranger cannot lock a handset out.
constexpr Nanos failure_window = 60 * second;
constexpr std::array<unsigned, 3> failure_limits{5, 100, 20};
std::array<std::string, 3> failure_keys(const std::string& name, const std::string& origin) {
    return {origin + " " + name, origin, " " + name};
}

size_t hash_of(const std::string& text) {
    return std::hash<std::string>()(text);
}

Nanos time_of(uint64_t stamp) {
    return static_cast<Nanos>(stamp >> 32U) * second;
}

template <class Number>
bool read_hex(std::string_view text, Number& number) {
    const auto [end, error] = std::from_chars(text.begin(), text.end(), number, 16);
    return error == std::errc{} && end == text.end();
}

}  // namespace

std::string claimed_name(const Incoming& request) {
    return request->sip_authorization != nullptr ? auth_parameter(request->sip_authorization, "username") : "";
}

Authenticator::Authenticator(const SipConfig& config, const Directory& directory)
    : config_(config), directory_(directory), key_(random_hex(32)) {}

bool Authenticator::Uses::accept(uint32_t count) {
    if (count > highest) {
        seen = count - highest < 64 ? seen << (count - highest) : 0;
        highest = count;
    }
    const uint32_t behind = highest - count;
    if (behind >= 64 || (seen >> behind & 1U) != 0) return false;
    seen |= uint64_t{1} << behind;
    return true;
}

/// A nonce is its time and number, signed together with the address that asked. So a challenge costs no memory, and
/// an answer proves that its source address is real.
void Authenticator::challenge(Incoming& request, Nanos now, bool stale) {
    const std::string stamp = fmt::format("{:08x}{:08x}", now / second, static_cast<uint32_t>(nonces_issued_++));
    const std::string nonce = stamp + signature(key_, stamp + request.source().address.text());
    // Some softphones give up at an algorithm that they do not know.
    const Account* account = claimed_account(request);
    const bool md5_only = account != nullptr && (account->is_softphone || account->ha1_sha256.empty()) &&
                          has(config_.digests, DigestAlgorithm::md5);
    Content content;
    for (const DigestAlgorithm algorithm : config_.digests) {
        if (md5_only && algorithm != DigestAlgorithm::md5) continue;
        content.headers.push_back(
            fmt::format(R"(WWW-Authenticate: Digest realm="{}", nonce="{}", algorithm={}, qop="auth"{})", config_.realm,
                        nonce, digest_names[static_cast<size_t>(algorithm)], stale ? ", stale=true" : ""));
    }
    request.answer(401, content);
}

const Account* Authenticator::claimed_account(const Incoming& request) const {
    if (const Ref<Account> named = directory_.find<Account>(claimed_name(request))) return named.get();
    return directory_.account_named_by(request->sip_from->a_url);
}

std::optional<uint64_t> Authenticator::stamp_of(const std::string& nonce, const Ip& source) const {
    uint64_t stamp = 0;
    if (nonce.size() < 16 || !same_secret(nonce.substr(16), signature(key_, nonce.substr(0, 16) + source.text())) ||
        !read_hex(std::string_view(nonce).substr(0, 16), stamp)) {
        return std::nullopt;
    }
    return stamp;
}

/// Whose attempts are counted together. A handset can have any number of addresses in its /64. A proxy speaks for many.
std::string Authenticator::origin_of(const Incoming& request) const {
    const Ip& address = request.source().address;
    if (any_contains(directory_.pools().ue, address)) return directory_.pools().key_of(address).text();
    const sip_via_t* before = request->sip_via->v_next;
    if (before == nullptr || !proxies_.contains(address)) return address.text();
    const std::string_view host = before->v_received != nullptr ? before->v_received : before->v_host;
    return fmt::format("{}/{}", address.text(), printable(host.substr(0, 64)));
}

std::optional<Credentials> Authenticator::authenticate(Incoming& request, Nanos now) {
    const msg_auth_t* offer = request->sip_authorization;
    while (offer != nullptr && (lower(offer->au_scheme) != "digest" || auth_parameter(offer, "realm") != config_.realm))
        offer = offer->au_next;
    if (offer == nullptr) return challenge(request, now, false), std::nullopt;
    const std::optional<DigestAlgorithm> algorithm = find_digest_algorithm(auth_parameter(offer, "algorithm"));
    if (!algorithm || !has(config_.digests, *algorithm)) return challenge(request, now, false), std::nullopt;

    const Ip& address = request.source().address;
    DigestInput input{request->sip_request->rq_method_name,
                      auth_parameter(offer, "uri"),
                      auth_parameter(offer, "nonce"),
                      "",
                      "",
                      *algorithm};
    const std::optional<uint64_t> stamp = stamp_of(input.nonce, address);
    if (!stamp || now - time_of(*stamp) > nonce_lifetime) return challenge(request, now, true), std::nullopt;

    const std::string name = auth_parameter(offer, "username").substr(0, max_id_bytes + 1);
    const std::string origin = origin_of(request);
    if (const Nanos wait = locked_for(name, origin, now); wait > 0) {
        request.refuse(403, "too many failed attempts", {{fmt::format("Retry-After: {}", wait / second + 1)}});
        return std::nullopt;
    }
    uint32_t count = 1;  // an answer with no qop has no count, so it can use its nonce once
    if (!auth_parameter(offer, "qop").empty()) {
        input.count = auth_parameter(offer, "nc");
        input.client_nonce = auth_parameter(offer, "cnonce");
        if (!read_hex(input.count, count))
            return request.refuse(400, "the nonce count is missing or wrong"), std::nullopt;
    }
    const Ref<Account> account = directory_.find<Account>(name);
    const std::string& secret = !account                            ? key_
                                : algorithm == DigestAlgorithm::md5 ? account->ha1
                                                                    : account->ha1_sha256;
    const std::string response = lower(auth_parameter(offer, "response"));
    if (!same_secret(response, digest_response(secret.empty() ? key_ : secret, input))) {
        if (account && account->realm != config_.realm)
            log::warning("the password of {} was set for the realm {}; set it again", name, account->realm);
        // All that went into it counts, or the one response could be tried against many passwords.
        note_failure(name, origin, hash_of(request->sip_request->rq_method_name + header_text(offer)), now);
        return challenge(request, now, false), std::nullopt;
    }
    if (uses_.size() >= most_nonces) {
        uses_.clear();
        key_ = random_hex(32);  // which makes every nonce stale, so none can be replayed
        return challenge(request, now, true), std::nullopt;
    }
    if (!uses_[*stamp].accept(count)) return challenge(request, now, true), std::nullopt;
    // Anybody can write a second Via, so only a host that has passed on a right password is believed.
    if (request.is_proxied() && proxies_.size() < most_proxies && !any_contains(directory_.pools().ue, address))
        proxies_.insert(address);
    last_good_origin_[hash_of(name)] = hash_of(origin_of(request));
    return Credentials{account, *stamp, count};
}

Nanos Authenticator::locked_for(const std::string& name, const std::string& origin, Nanos now) const {
    if (failures_.empty()) return 0;
    const auto good = last_good_origin_.find(hash_of(name));
    const size_t limits =
        good != last_good_origin_.end() && good->second == hash_of(origin) ? 1 : failure_limits.size();
    const std::array keys = failure_keys(name, origin);
    Nanos wait = 0;
    for (size_t i = 0; i < limits; i++) {
        const auto found = failures_.find(keys[i]);
        if (found != failures_.end() && found->second.count >= failure_limits[i])
            wait = std::max(wait, found->second.since + failure_window - now);
    }
    return wait;
}

void Authenticator::note_failure(const std::string& name, const std::string& origin, size_t guess, Nanos now) {
    const std::array keys = failure_keys(name, origin);
    const bool is_real = directory_.find<Account>(name) != nullptr;
    for (size_t i = 0; i < keys.size(); i++) {
        // Made-up names must not be able to crowd out the count for a real account.
        if (failures_.size() >= most_failure_records && !(is_real && i + 1 == keys.size()) &&
            !failures_.contains(keys[i]))
            continue;
        Failures& failures = failures_[keys[i]];
        if (failures.count == 0 || now - failures.since > failure_window) failures = {now, 0};
        if (has(failures.guesses, guess)) return;  // a retransmission
        if (i == 0) failures.guesses.push_back(guess);
        if (++failures.count == failure_limits[i] && is_real)
            log::warning("too many wrong passwords for {} from {}", name, origin);
    }
}

void Authenticator::sweep(Nanos now) {
    std::erase_if(uses_, [&](const auto& each) { return now - time_of(each.first) > nonce_lifetime; });
    std::erase_if(failures_, [&](const auto& each) { return now - each.second.since > failure_window; });
}

}  // namespace iops::sip

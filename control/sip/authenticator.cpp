#include "control/sip/authenticator.hpp"

#include <charconv>

#include "common/digest.hpp"
#include "common/log.hpp"
#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr Nanos nonce_lifetime = 300 * second;
constexpr size_t most_nonces = 2'000'000;
constexpr size_t most_failure_records = 200'000;

// Failures allowed in a minute. The limit for an account spares the address that it last succeeded from, so that a
// stranger cannot lock a handset out.
constexpr Nanos failure_window = 60 * second;
constexpr std::array<unsigned, 3> failure_limits{5, 100, 20};
std::array<std::string, 3> failure_keys(const std::string& name, const Ip& source) {
    return {source.text() + " " + name, source.text(), " " + name};
}

template <class Number>
bool read_hex(std::string_view text, Number& number) {
    const auto [end, error] = std::from_chars(text.begin(), text.end(), number, 16);
    return error == std::errc{} && end == text.end();
}

}  // namespace

Authenticator::Authenticator(std::string realm, const Directory& directory)
    : realm_(std::move(realm)), directory_(directory), key_(random_hex(32)) {}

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
    request.answer(
        401,
        {{fmt::format(R"(WWW-Authenticate: Digest realm="{}", nonce="{}{}", algorithm=MD5, qop="auth"{})", realm_,
                      stamp, signature(key_, stamp + request.source().address.text()), stale ? ", stale=true" : "")}});
}

std::optional<Nanos> Authenticator::issue_time(const std::string& nonce, const Ip& source) const {
    uint32_t seconds = 0;
    if (nonce.size() < 16 || !same_secret(nonce.substr(16), signature(key_, nonce.substr(0, 16) + source.text())) ||
        !read_hex(std::string_view(nonce).substr(0, 8), seconds)) {
        return std::nullopt;
    }
    return seconds * second;
}

Ref<Account> Authenticator::authenticate(Incoming& request, Nanos now) {
    const msg_auth_t* offer = request->sip_authorization;
    while (offer != nullptr && (lower(offer->au_scheme) != "digest" || auth_parameter(offer, "realm") != realm_))
        offer = offer->au_next;
    if (offer == nullptr) return challenge(request, now, false), nullptr;

    // A handset can have any number of addresses in its /64, so its attempts are counted together.
    const Ip& address = request.source().address;
    const Ip source = any_contains(directory_.pools().ue, address) ? directory_.pools().key_of(address) : address;
    DigestInput input{request->sip_request->rq_method_name, auth_parameter(offer, "uri"),
                      auth_parameter(offer, "nonce"), "", ""};
    const std::optional<Nanos> issued = issue_time(input.nonce, address);
    if (!issued || now - *issued > nonce_lifetime) return challenge(request, now, true), nullptr;

    const std::string name = auth_parameter(offer, "username").substr(0, max_id_bytes + 1);
    if (const Nanos wait = locked_for(name, source, now); wait > 0) {
        request.refuse(403, "too many failed attempts", {{fmt::format("Retry-After: {}", wait / second + 1)}});
        return nullptr;
    }
    uint32_t count = 1;  // an answer with no qop has no count, so it can use its nonce once
    if (!auth_parameter(offer, "qop").empty()) {
        input.count = auth_parameter(offer, "nc");
        input.client_nonce = auth_parameter(offer, "cnonce");
        if (!read_hex(input.count, count)) return request.refuse(400, "the nonce count is missing or wrong"), nullptr;
    }
    Ref<Account> account = directory_.find<Account>(name);
    if (!same_secret(lower(auth_parameter(offer, "response")), digest_response(account ? account->ha1 : key_, input))) {
        if (account && account->realm != realm_)
            log::warning("the password of {} was set for the realm {}; set it again", name, account->realm);
        note_failure(name, source, now);
        return challenge(request, now, false), nullptr;
    }
    if (uses_.size() >= most_nonces) {
        uses_.clear();
        key_ = random_hex(32);  // which makes every nonce stale, so none can be replayed
        return challenge(request, now, true), nullptr;
    }
    Uses& uses = uses_[input.nonce.substr(0, 16)];
    uses.issued = *issued;
    if (!uses.accept(count)) return challenge(request, now, true), nullptr;
    last_good_source_[name] = source;
    return account;
}

Nanos Authenticator::locked_for(const std::string& name, const Ip& source, Nanos now) const {
    if (failures_.empty()) return 0;
    const auto good = last_good_source_.find(name);
    const size_t limits = good != last_good_source_.end() && good->second == source ? 1 : failure_limits.size();
    const std::array keys = failure_keys(name, source);
    Nanos wait = 0;
    for (size_t i = 0; i < limits; i++) {
        const auto found = failures_.find(keys[i]);
        if (found != failures_.end() && found->second.count >= failure_limits[i])
            wait = std::max(wait, found->second.since + failure_window - now);
    }
    return wait;
}

void Authenticator::note_failure(const std::string& name, const Ip& source, Nanos now) {
    const std::array keys = failure_keys(name, source);
    const bool is_real = directory_.find<Account>(name) != nullptr;
    for (size_t i = 0; i < keys.size(); i++) {
        // Made-up names must not be able to crowd out the count for a real account.
        if (failures_.size() >= most_failure_records && !(is_real && i + 1 == keys.size()) &&
            !failures_.contains(keys[i]))
            continue;
        Failures& failures = failures_[keys[i]];
        if (failures.count == 0 || now - failures.since > failure_window) failures = {now, 0};
        if (++failures.count == failure_limits[i] && is_real)
            log::warning("too many wrong passwords for {} from {}", name, source.text());
    }
}

void Authenticator::sweep(Nanos now) {
    std::erase_if(uses_, [&](const auto& each) { return now - each.second.issued > nonce_lifetime; });
    std::erase_if(failures_, [&](const auto& each) { return now - each.second.since > failure_window; });
}

}  // namespace iops::sip

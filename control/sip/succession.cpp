#include "control/sip/succession.hpp"

namespace iops::sip {
namespace {

/// No ID has a space at its end.
constexpr std::string_view registration = " ";

size_t key_for(const Account& account, std::string_view subject) {
    return std::hash<std::string>()(account.id + '\n' + folded_id(subject));
}

}  // namespace

Succession::Mark Succession::mark_of(const Incoming& request, const Credentials& credentials) {
    const char* tag = request->sip_from->a_tag;
    return {credentials.nonce, credentials.count, request->sip_cseq->cs_seq,
            std::hash<std::string>()(fmt::format("{} {}", request->sip_call_id->i_id, tag != nullptr ? tag : ""))};
}

Succession::Verdict Succession::judge(const Incoming& request, const Credentials& credentials,
                                      std::string_view subject) {
    const Mark mark = mark_of(request, credentials);
    const auto registered = marks_.find(key_for(*credentials.account, registration));
    Mark& latest = marks_[key_for(*credentials.account, subject)];
    if ((mark.nonce == latest.nonce && mark.count < latest.count) ||
        (mark.call == latest.call && mark.sequence < latest.sequence && mark.nonce <= latest.nonce))
        return Verdict::overtaken;
    if (mark.nonce < latest.nonce || (registered != marks_.end() && mark.nonce < registered->second.nonce))
        return Verdict::doubtful;
    latest = mark;
    return Verdict::newest;
}

bool Succession::registers_anew(const Incoming& request, const Credentials& credentials) {
    const Mark mark = mark_of(request, credentials);
    const size_t call = std::hash<std::string_view>()(request->sip_call_id->i_id);
    Mark& first = marks_[key_for(*credentials.account, registration)];
    const bool is_new = call != first.call || mark.sequence <= first.sequence;
    first = {is_new ? std::max(mark.nonce, first.nonce) : first.nonce, 0, mark.sequence, call};
    return is_new;
}

void Succession::forget(const Account& account) {
    for (const std::string_view subject : {registration, std::string_view()}) marks_.erase(key_for(account, subject));
    for (const auto& [id, service] : account.service_ids) marks_.erase(key_for(account, id));
}

}  // namespace iops::sip

#include "control/sip/answers.hpp"

#include <fmt/core.h>

#include <sstream>

#include "common/text.hpp"

namespace iops::sip {
namespace {

constexpr Nanos timer_j = 32 * second;
/// Past this the oldest go early. A retransmission of one of those is challenged, as a replay would be.
constexpr size_t most_bytes = 64 << 20;

}  // namespace

void Answers::end(uint64_t key, const std::optional<Answer>& answer, Nanos now) {
    if (!answer) return static_cast<void>(packed_.erase(key));
    const Content& content = answer->content;
    std::string& packed = packed_[key];
    packed = fmt::format("{1}{0}{2}{0}{3}{0}{4}{0}{5}", '\0', answer->status, answer->to_tag,
                         join(content.headers, "\r\n"), content.type, content.body);
    bytes_ += packed.size();
    by_age_.emplace_back(now, key);
    forget_old(now);
}

std::optional<Answers::Answer> Answers::find(uint64_t key) const {
    const auto found = packed_.find(key);
    if (found == packed_.end()) return std::nullopt;
    if (found->second.empty()) return Answer{};
    Answer answer{0, "", {{""}}};
    std::istringstream fields(found->second);
    (fields >> answer.status).ignore();
    for (std::string* field :
         {&answer.to_tag, &answer.content.headers.front(), &answer.content.type, &answer.content.body})
        std::getline(fields, *field, '\0');
    return answer;
}

void Answers::forget_old(Nanos now) {
    for (; !by_age_.empty() && (bytes_ > most_bytes || now - by_age_.front().first > timer_j); by_age_.pop_front()) {
        if (const auto entry = packed_.extract(by_age_.front().second)) bytes_ -= entry.mapped().size();
    }
}

}  // namespace iops::sip

#include "control/sip/prompter.hpp"

#include "common/digest.hpp"
#include "common/error.hpp"

namespace iops::sip {
namespace {

std::pair<Nanos, Ref<User>> prompt_entry(const Ref<User>& user) {
    return {user->deadline - grace_for(user->discovery->periodicity), user};
}

}  // namespace

Prompter::Prompter(Stack& stack, const Registry& registry) : stack_(stack), realm_(registry.config().sip.realm) {
    for (const auto& [id, user] : registry.all<User>()) {
        if (!user->discovery) continue;
        due_.insert(prompt_entry(user));
        restored_.push_back(user);
    }
    std::partition(restored_.begin(), restored_.end(),
                   [](const Ref<User>& user) { return user->priority == Priority::normal; });
}

void Prompter::on_change(const Change<User>& change) {
    if (change.before && change.before->discovery) due_.erase(prompt_entry(change.before));
    if (change.after && change.after->discovery) due_.insert(prompt_entry(change.after));
}

bool Prompter::prompt(Nanos now, size_t most) {
    const auto is_due = [&] { return !due_.empty() && due_.begin()->first <= now; };
    for (; most > 0 && is_due(); most--, due_.erase(due_.begin())) send(*due_.begin()->second, "overdue");
    for (; most > 0 && !restored_.empty(); most--, restored_.pop_back()) send(*restored_.back(), "restarted");
    return is_due() || !restored_.empty();
}

void Prompter::send(const User& user, const char* status) {
    const std::string& contact = user.discovery->contact;
    // An ID is the operator's text, so it goes into a header only if it is a plain URI.
    const bool is_uri = user.id.starts_with("sip:") && user.id.find_first_of(" <>\"\\,?") == std::string::npos;
    stack_.send(
        {.method = "MESSAGE",
         .uri = contact,
         .route = contact,
         .from = fmt::format("<sip:{}>;tag={}", realm_, random_hex(4)),
         .to = "<" + (is_uri ? user.id : contact) + ">",
         .call_id = random_hex(12),
         .content = {{}, discovery_type, to_xml(DiscoveryResponse{user.id, status, user.discovery->periodicity})}},
        [](int, const sip_t*) {});
}

}  // namespace iops::sip

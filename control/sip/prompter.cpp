#include "control/sip/prompter.hpp"

#include "control/sip/message.hpp"

namespace iops::sip {
namespace {

bool takes_prompts(const Ref<User>& user) {
    return user && user->discovery && !user->discovery->is_softphone;
}

std::pair<Nanos, Ref<User>> prompt_entry(const Ref<User>& user) {
    if (user->contest) return {0, user};
    return {user->deadline - grace_for(user->discovery->periodicity), user};
}

}  // namespace

Prompter::Prompter(Stack& stack, const Registry& registry) : stack_(stack), realm_(registry.config().sip.realm) {
    for (const auto& [id, user] : registry.all<User>()) {
        if (!takes_prompts(user)) continue;
        due_.insert(prompt_entry(user));
        restored_.push_back(user);
    }
    std::partition(restored_.begin(), restored_.end(),
                   [](const Ref<User>& user) { return user->priority == Priority::normal; });
}

void Prompter::on_change(const Change<User>& change) {
    if (takes_prompts(change.before)) due_.erase(prompt_entry(change.before));
    if (takes_prompts(change.after)) due_.insert(prompt_entry(change.after));
}

void Prompter::prompt(Nanos now, size_t most) {
    for (; most > 0 && is_anyone_late(now); most--, due_.erase(due_.begin())) send(*due_.begin()->second, "overdue");
    for (; most > 0 && !restored_.empty(); most--, restored_.pop_back()) send(*restored_.back(), "restarted");
}

void Prompter::send(const User& user, const char* status) {
    const std::string body = to_xml(DiscoveryResponse{user.id, status, user.discovery->periodicity});
    stack_.send(message_to(user, realm_, {{}, discovery_type, body}), [](int, const sip_t*) {});
}

}  // namespace iops::sip

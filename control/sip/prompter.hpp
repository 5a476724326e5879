// Discovery responses that no request asked for: to a user who is late (TS 23.180 10.2.3 NOTE 3) or whose address
// another claims, and after a restart.
#pragma once

#include "control/sip/bodies.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

class Prompter {
public:
    Prompter(Stack& stack, const Registry& registry);

    void on_change(const Change<User>& change);
    /// Sends up to `most`.
    void prompt(Nanos now, size_t most);
    [[nodiscard]] bool has_work(Nanos now) const { return is_anyone_late(now) || !restored_.empty(); }

private:
    [[nodiscard]] bool is_anyone_late(Nanos now) const { return !due_.empty() && due_.begin()->first <= now; }
    void send(const User& user, const char* status);

    Stack& stack_;
    std::string realm_;
    std::set<std::pair<Nanos, Ref<User>>> due_;
    std::vector<Ref<User>> restored_;  ///< those in priority state last, since they are taken from the end
};

}  // namespace iops::sip

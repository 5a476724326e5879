// Has the registry's thread carry requests out, and answers them when it has. Each account's keep their order
// (RFC 3903 6), so an urgent one takes those before it along.
#pragma once

#include "control/registry/thread.hpp"
#include "control/sip/stack.hpp"

namespace iops::sip {

/// Runs a task on the SIP thread. Any thread may call it.
using Post = std::function<void(std::function<void()>)>;

/// With the status that goes with the error.
void refuse_for(Incoming& request, const Error& error);

class Committer {
public:
    using Run = std::function<void(Registry&)>;
    using Answer = std::function<void(Incoming&)>;

    Committer(RegistryThread& registry_thread, Post post) : registry_thread_(registry_thread), post_(std::move(post)) {}

    /// `answer` is called on this thread, unless `run` throws or cannot be stored. Then the request is refused.
    void submit(std::unique_ptr<Incoming> request, const std::string& account, bool urgent, Run run, Answer answer);
    [[nodiscard]] size_t size() const { return size_; }
    [[nodiscard]] bool has_any_of(const std::string& account) const { return lines_.contains(account); }

private:
    /// What the two threads share about one request.
    struct Ticket {
        enum class Stage { waiting, begun, moved_up };

        Run run;
        uint64_t number = 0;
        std::shared_ptr<uint64_t> last_urgent;  ///< the number of the account's that ran last. The registry thread's.
        std::atomic<Stage> stage = Stage::waiting;
    };
    struct Waiting {
        std::unique_ptr<Incoming> request;
        Answer answer;
        std::shared_ptr<Ticket> ticket;
    };
    using Line = std::list<Waiting>;

    void send(const std::string& account, Line::iterator waiting, bool urgent);

    RegistryThread& registry_thread_;
    Post post_;
    std::unordered_map<std::string, Line> lines_;  ///< by account
    size_t size_ = 0;
    uint64_t submitted_ = 0;
};

}  // namespace iops::sip

// What the bearer manager needs of a broadcast network. MB2-C and Nmbsmf are its two forms.
#pragma once

#include <functional>

#include "control/registry/entities.hpp"

namespace iops {

/// A bearer, as we ask for it.
struct Wish {
    BearerKind kind = BearerKind::lte;
    uint64_t rate = 0;
    std::optional<Ssm> ssm;
    // The rest can change while it runs.
    std::vector<uint32_t> areas;
    Priority priority = Priority::normal;
    bool active = true;  ///< false only for a multicast session between calls

    bool operator==(const Wish&) const = default;
};

/// What the network holds for one bearer.
struct Allocation {
    std::string tmgi;               ///< empty: nothing
    std::string spelling;           ///< the peer's own text for it, where the protocol has it as text
    std::optional<uint32_t> epoch;  ///< the peer's, when it gave the TMGI
    std::string handle;             ///< names the running bearer among all of the network's; empty: none runs
    std::optional<Endpoint> to;
    bool pending = false;      ///< the network has yet to say that it runs
    std::string subscription;  ///< the peer's name for our subscription to its events, if that must be renewed
    bool watched = true;       ///< the network tells us if it ends; otherwise we ask at each renewal
    Wish granted;
};

struct Reply {
    enum class Result : uint8_t {
        done,
        refused,  ///< and nothing has changed
        gone,     ///< the peer does not know the TMGI or the bearer
        unknown,  ///< no answer, or nonsense: it may or may not have been done
    };

    Result result = Result::done;
    std::string cause{};
    bool is_passing = false;       ///< a refusal that says nothing of the request, as when the peer is busy
    std::string tmgi{};            ///< from `allocate`
    std::string spelling{};        ///< from `allocate`
    Nanos renew_after = 0;         ///< from `allocate` and `renew`
    std::string handle{};          ///< from `start`, also when the rest of its answer is nonsense
    std::optional<Endpoint> to{};  ///< from `start`
    bool pending = false;          ///< from `start`
    std::string subscription{};    ///< from `start`
    bool watched = true;           ///< from `start` and `renew`
};

/// What a network says unasked.
struct News {
    enum class Kind : uint8_t {
        running,
        moved,   ///< to another endpoint
        failed,  ///< it carries nothing, though the network may still hold it
        ended,
        expired,  ///< and the TMGI has gone with it
    };

    Kind kind;
    std::string tmgi;
    std::string handle{};  ///< empty: whichever runs on the TMGI
    std::string cause{};
    std::optional<Endpoint> to{};
};

struct Contact {
    bool ready = false;  ///< for requests. Not ready, with no problem, is "still connecting".
    std::string problem;
    std::optional<uint32_t> epoch;  ///< changes when the peer restarts, if it tells us
    Nanos quiet_until = 0;          ///< the peer has asked to be left alone

    [[nodiscard]] bool takes_requests() const { return ready && monotonic_now() >= quiet_until; }
};

/// Everything here is on the peers' thread. Each request is answered exactly once, and never before it returns.
class Network {
public:
    using Done = std::function<void(const Reply&)>;

    Network() = default;
    Network(const Network&) = delete;
    Network& operator=(const Network&) = delete;
    virtual ~Network() = default;

    virtual void allocate(Done done) = 0;
    virtual void renew(const Allocation& held, Done done) = 0;
    /// Also ends any bearer that runs on the TMGI.
    virtual void free(const Allocation& held, Done done) = 0;
    virtual void start(const Allocation& held, const Wish& wish, Done done) = 0;
    virtual void update(const Allocation& held, const Wish& wish, Done done) = 0;
    virtual void stop(const Allocation& held, Done done) = 0;

    [[nodiscard]] const Contact& contact() const { return contact_; }

    std::function<void()> on_contact;
    /// False if we hold no such TMGI.
    std::function<bool(const News&)> on_news;

protected:
    Contact contact_;
};

/// The wait after so many failures in a row: one second, doubling up to a minute.
inline Nanos back_off(uint32_t failures) {
    return std::min(second << (std::clamp(failures, 1U, 7U) - 1), 60 * second);
}

}  // namespace iops

// Chooses the rules that steer raised packets to a receive queue of their own, on a NIC that has room for only so many.
#pragma once

#include <functional>
#include <memory>
#include <variant>

#include "dataplane/ports/protection.hpp"

namespace iops {

class RaisedQueue {
public:
    /// In the order of their worth, within a class.
    enum class Side : uint8_t { sender, group, receiver };
    /// A rule is in the NIC for as long as this lives.
    using Installed = std::shared_ptr<void>;
    /// Gives the NIC's reason if it refuses.
    using Install = std::function<std::variant<Installed, std::string>(Side, const Prefix&)>;

    /// Each rule may take the NIC milliseconds.
    static constexpr size_t most_rules = 512;

    explicit RaisedQueue(Install install) : install_(std::move(install)) {}

    /// When they do not all fit, those of the higher class stay in.
    Protection steer(const Raised& raised);

private:
    struct Rule {
        Priority priority;
        Side side;
        Prefix address;

        /// The worthiest first.
        bool operator<(const Rule& other) const {
            return std::tie(other.priority, side, address) < std::tie(priority, other.side, other.address);
        }
    };

    bool add(const Rule& rule, std::string& why);

    Install install_;
    std::map<Rule, Installed> installed_;
};

}  // namespace iops

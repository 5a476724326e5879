#include "control/registry/registry.hpp"

#include <gtest/gtest.h>

#include "common/error.hpp"
#include "control/api/methods.hpp"

namespace iops::test {
namespace {

class RegistryTest : public testing::Test {
protected:
    Json call(std::string_view method, const Json& params = {}) { return find_method(method)->run(registry, params); }
    /// Undoes a refused command as the registry's thread does, and returns the reason.
    std::string refusal(std::string_view method, const Json& params) {
        const size_t length = registry.journal().size();
        try {
            call(method, params);
        } catch (const Error& error) {
            registry.roll_back(length);
            return error.what();
        }
        return "accepted";
    }
    Json everything() { return {call("user.list"), call("group.list"), call("bearer.list"), call("get")}; }

    Config config = parse_config("dataplane.max_users = 3", "site.toml");
    Registry registry{config};
};

TEST_F(RegistryTest, RefusalsSayWhyAndChangeNothing) {
    call("group.add", {{"id", "fire"}, {"addresses", "239.1.0.1"}});
    for (const char* id : {"a", "b", "c"})
        call("user.add", {{"id", id}, {"addresses", "10.45.0.2"}, {"groups", "fire"}});
    const Json before = everything();
    const std::vector<std::tuple<std::string, Json, std::string>> cases{
        {"user.add", {{"id", "d"}, {"addresses", "10.45.0.3"}, {"groups", "fire"}}, "raise dataplane.max_users"},
        {"user.add", {{"id", "a"}, {"addresses", "10.46.0.3"}}, "is in no UE pool"},
        {"user.add", {{"id", "a"}, {"addresses", "10.45.0.3"}, {"groups", "police"}}, "`iopsctl group add`"},
        {"user.add", {{"id", "a\n"}, {"addresses", "10.45.0.3"}}, "control character"},
        {"user.add", {{"id", std::string(256, 'a')}, {"addresses", "10.45.0.3"}}, "1 to 255 bytes"},
        {"user.add", {{"id", "a"}, {"adresses", "10.45.0.3"}}, "did you mean addresses?"},
        {"group.add", {{"id", "police"}, {"addresses", "239.1.0.1"}}, "already the address of the group 'fire'"},
        {"group.add", {{"id", "police"}, {"addresses", "224.0.0.5"}}, "may leave its link"},
        {"bearer.add", {{"id", "cell"}, {"to", "fd00::1:5000"}}, "[fd00:201::9]:5000"},
        {"set", {{"key", "rate"}, {"value", "1mbit"}}, "did you mean sgi.rate?"},
    };
    for (const auto& [method, params, reason] : cases) {
        const std::string said = refusal(method, params);
        EXPECT_NE(said.find(reason), std::string::npos) << said;
        EXPECT_EQ(everything(), before);
    }
}

TEST_F(RegistryTest, RollingBackUndoesACascade) {
    call("bearer.add", {{"id", "cell"}, {"to", "10.201.0.9:5000"}});
    call("group.add", {{"id", "fire"}, {"addresses", "239.1.0.1"}, {"bearers", "cell"}});
    call("user.add",
         {{"id", "a"}, {"addresses", "10.45.0.2"}, {"groups", "fire"}, {"listening", "cell"}, {"priority", true}});
    const Json before = everything();
    const std::vector<Seat> seats = registry.roster(registry.get<Group>("fire")).seats;
    registry.settle();
    call("bearer.remove", {{"id", "cell"}});
    call("group.remove", {{"id", "fire"}});
    EXPECT_EQ(call("user.show", {{"id", "a"}})["groups"], Json::array());
    registry.roll_back(0);
    EXPECT_EQ(everything(), before);
    EXPECT_EQ(registry.roster(registry.get<Group>("fire")).seats, seats);
}

TEST_F(RegistryTest, UsersExpireOnlyWhenAskedToAndAddingAgainRenews) {
    const Json brief = {{"id", "brief"}, {"addresses", "10.45.0.2"}, {"expires", 10}, {"priority", true}};
    call("user.add", {{"id", "lasting"}, {"addresses", "10.45.0.3"}});
    call("user.add", brief);
    registry.set_time(9 * second);
    call("user.add", brief);
    registry.set_time(18 * second);
    call("user.priority", {{"id", "brief"}, {"priority", "imminent-peril"}});
    registry.expire(10);
    EXPECT_EQ(registry.all<User>().size(), 2U);
    registry.set_time(19 * second);
    registry.expire(10);
    EXPECT_EQ(registry.all<User>().begin()->first, "lasting");
    EXPECT_TRUE(registry.raised().empty());
}

}  // namespace
}  // namespace iops::test

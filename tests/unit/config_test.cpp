#include "common/config/config.hpp"

#include <gtest/gtest.h>

#include "common/error.hpp"
#include "common/text.hpp"

namespace iops::test {
namespace {

std::string complaint_about(const std::string& text) {
    try {
        parse_config(text, "site.toml");
    } catch (const Error& error) {
        return error.what();
    }
    return "accepted";
}

TEST(Config, EmptyFileGivesTheDefaults) {
    const Config config = parse_config("", "site.toml");
    EXPECT_EQ(config.control_socket(), "/run/iops/control.sock");
    EXPECT_EQ(config.max_users, 65536U);
    EXPECT_EQ(config.tuning.classes[index(Priority::emergency)].dscp, 46);
    EXPECT_EQ(config.metrics.value_or(Endpoint{}).text(), "127.0.0.1:9464");
}

TEST(Config, ByteOrderMarkAndCrLfAreTolerated) {
    const Config config =
        parse_config("\xef\xbb\xbf[sgi]\r\nrate = \"1.5 Mbit\"\r\n[dscp]\r\nnormal = \"keep\"\r\n", "site.toml");
    EXPECT_EQ(config.tuning.rate[0], 1'500'000U);
    EXPECT_FALSE(config.tuning.classes[0].dscp);
}

TEST(Config, EveryMistakeNamesItsLine) {
    const std::vector<std::pair<std::string, std::string>> mistakes{
        {"\n[dataplane]\nmax_user = 1", "site.toml:3: dataplane.max_user: unknown key; did you mean max_users?"},
        {"\n\n[sgy]", "site.toml:3: sgy: unknown key; did you mean sgi?"},
        {"[dataplane]\nmax_users = -1",
         "site.toml:2: dataplane.max_users: it must be a whole number from 1 to 2000000"},
        {"[dataplane]\ncores = 1", "site.toml:2: dataplane.cores: expected a list"},
        {"[dataplane]\ncores = [1, 1]", "site.toml:2: dataplane.cores: core 1 is named twice"},
        {"[dataplane]\nidle = 'nap'", "site.toml:2: dataplane.idle: idle is \"adaptive\" or \"poll\", not 'nap'"},
        {"[sgi]\nue_pools = [\n'10.0.0.0/8',\n'10.1.0.0/16']",
         "site.toml:4: sgi.ue_pools: 10.1.0.0/16 overlaps 10.0.0.0/8"},
        {"[sgi]\nue_pools = ['0.0.0.0/0']", "site.toml:2: sgi.ue_pools: 0.0.0.0/0 includes multicast"},
        {"[sgi]\napplication_pools = ['10.46.0.0/24']", "site.toml:2: sgi.application_pools: give one for each"},
        {"[sgi]\nrate = 50", "site.toml:2: sgi.rate: '50' is not a rate"},
        {"[sgi]\ndevice = 'net_null0'", "site.toml:2: sgi.device: needs gateway_mac"},
        {"[sgi]\ninterface = 'eth1'\nmac = '02:00:00:00:00:02'", "site.toml:3: sgi.mac: does not go with interface"},
        {"[dscp]\nnormal = 64", "site.toml:2: dscp.normal: a DSCP other than \"keep\" must be"},
        {"[queue_limit]\nnormal = 5000", "site.toml:2: queue_limit.normal: a queue limit"},
        {"[bearers]\nsubchannel = '10.0.0.1:1'", "site.toml:2: bearers.subchannel: '10.0.0.1:1' is not a multicast"},
        {"[bearers]\nsilence = '1ms'", "site.toml:2: bearers.silence: "},
        {"[arp]\nemergency = 0", "site.toml:2: arp.emergency: it must be a whole number from 1 to 15"},
        {"\n[mb2c]\nidentity = 'bmsc.x'", "site.toml:2: mb2c.peer: give the peer's address"},
        {"[mb2c]\nareas = [65536]", "site.toml:2: mb2c.areas: an area code is from 0 to 65535"},
        {"[rx]\npeer = '10.0.0.1:3868'\nidentity = 'a\";b'", "site.toml:3: rx.identity: "},
        {"[mbsmf]\nurl = 'file:///etc'", "site.toml:2: mbsmf.url: 'file:///etc' is not a URL"},
        {"[sgi]\nipv6_prefix_length = 56", "site.toml:2: sgi.ipv6_prefix_length: choose 64"},
        {"[sgi]\nipv6_prefix_length = 64\nue_pools = ['fd00::/96']", "site.toml:3: sgi.ue_pools: fd00::/96 is smaller"},
        {"[sgi]\nattach = ['a', 'a']", "site.toml:2: sgi.attach: a is named twice"},
        {"[sgi]\nattach = ['a b']", "site.toml:2: sgi.attach: 'a b' is not an interface name"},
        {"[sgi]\nattach = ['a']\nvlan = 7", "site.toml:3: sgi.vlan: does not go with attach"},
        {"[sgi]\nattach = ['a']\ninterface = 'a'", "site.toml:3: sgi.interface: with attach, this names a new link"},
        {"run_dir = \n", "site.toml:1: "},
    };
    for (const auto& [text, start] : mistakes) EXPECT_EQ(complaint_about(text).substr(0, start.size()), start);
}

TEST(Text, ControlCharactersAndBrokenUtf8CannotReachATerminal) {
    EXPECT_EQ(printable("Zo\xc3\xab \x1b[2J \xc2\x9b \xff"), "Zo\xc3\xab \\x1b[2J \\xc2\\x9b \\xff");
}

}  // namespace
}  // namespace iops::test

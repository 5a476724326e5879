"""What a shared Ethernet needs of the SGi port."""

import json

import pytest
from lab.netns import connect, wait_for
from rigs import ALICE, BOB, FIRE, GATEWAY_MAC, inbound

AF_PACKET = {"interface": None, "device": "net_af_packet0,iface=sgi", "gateway_mac": GATEWAY_MAC}


@pytest.mark.parametrize("sgi", [{}, AF_PACKET], ids=["interface", "device"])
def test_frames_for_another_station_are_left_alone(sgi, veth):
    rig = veth(tables={"sgi": sgi})
    for mac, to in (("020000000099", BOB), ("020000000099", FIRE), ("ffffffffffff", BOB)):
        assert rig.exchange(bytes.fromhex(mac) + inbound(ALICE, to)[6:], 0) == []
    assert len(rig.exchange(bytes.fromhex("01005e010001") + inbound(ALICE, FIRE)[6:], 2)) == 2
    rig.assert_forwards()


def test_a_snooping_switch_learns_every_group(new_host, new_forwarder):
    """The switch is Linux's bridge."""
    box, switch, count = new_host(), new_host(), 700  # far more than one socket takes
    connect(box, "sgi", switch, "port")
    switch.ip("link add br0 type bridge mcast_snooping 1 mcast_querier 1", "link set port master br0")
    switch.add_addresses("br0", "10.200.0.1/24")
    box.add_addresses("sgi", "10.200.0.2/24")
    forwarder = new_forwarder({"sgi": {"interface": "sgi", "gateways": ["10.200.0.1"]}}, box).start()
    groups = [(f"239.1.{n >> 8}.{n & 255}", f"ff05::1:{n:x}") for n in range(1, count + 1)]
    forwarder.batch(*(f"group add {v4} --address {v4} --address {v6}" for v4, v6 in groups))

    def learned():
        entries = json.loads(switch.run("bridge", "-json", "mdb"))[0]["mdb"]
        return {each["grp"] for each in entries if each["grp"].startswith(("239.", "ff05:"))}

    wait_for(lambda: learned() == {address for pair in groups for address in pair}, "the switch to learn them")
    forwarder.ctl(f"group remove {groups[0][0]}")
    wait_for(lambda: not set(groups[0]) & learned(), "the switch to forget one")

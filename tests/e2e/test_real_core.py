"""OsmoGGSN as the core, and three sgsnemu handsets, over real GTP-U."""

import json

import pytest
from lab.forwarder import BUILD
from lab.handset import Handset
from lab.netns import connect, wait_for

GGSN = """
ggsn ggsn0
 gtp state-dir {folder}
 gtp bind-ip 10.100.0.1
 apn internet
  gtpu-mode tun
  tun-device tun4
  type-support v4
  ip prefix dynamic 10.45.0.0/24
  ip dns 0 10.45.0.1
  ip ifconfig 10.45.0.0/24
  no shutdown
 default-apn internet
 no shutdown ggsn
"""


def attach_handsets(new_host, core, folder):
    (folder / "ggsn.cfg").write_text(GGSN.format(folder=folder))
    core.sysctl("net/ipv4/ip_forward", 1)
    core.ip("link add radio type bridge")
    core.add_addresses("radio", "10.100.0.1/24")
    core.start("osmo-ggsn", "-c", folder / "ggsn.cfg", log=folder / "ggsn.log", cwd=folder)
    wait_for(lambda: ":2123" in core.run("ss", "-uln"), "the GGSN")
    handsets = []
    for number, name in enumerate(("alice", "bob", "carol", "mallory"), 2):
        host = new_host()
        connect(core, name, host, "eth0")
        core.ip(f"link set {name} master radio")
        host.add_addresses("eth0", f"10.100.0.{number}/24")
        (folder / name).mkdir()
        host.start(
            "sgsnemu",
            "--listen",
            f"10.100.0.{number}",
            "--remote",
            "10.100.0.1",
            "--createif",
            "--defaultroute",
            "--imsi",
            f"99970000000000{number}",
            "--statedir",
            folder / name,
            "--pidfile",
            folder / name / "pid",
            "--tun-device",
            "pdp",
            log=folder / f"{name}.log",
            cwd=folder,
        )
        wait_for(lambda: "default" in host.ip("route"), "a PDP context")
        handsets.append(
            Handset(name, host, json.loads(host.ip("-4 -json address show pdp"))[0]["addr_info"][0]["local"])
        )
    return handsets


@pytest.mark.parametrize("layout", ["on the core's host", "on the next host"])
def test_three_handsets_talk_and_a_stranger_gets_nothing(layout, new_host, new_forwarder, folder):
    core = new_host()
    alice, bob, carol, mallory = attach_handsets(new_host, core, folder)
    core.sysctl("net/ipv4/conf/all/rp_filter", 1)
    if layout == "on the core's host":
        forwarder = new_forwarder({"sgi": {"interface": "iops0"}}, core)
        forwarder.ctl(f"attach tun4 --config {forwarder.config}")
        forwarder.start()
    else:
        box = new_host()
        connect(core, "eth1", box, "sgi")
        core.add_addresses("eth1", "10.200.0.1/24")
        box.add_addresses("sgi", "10.200.0.2/24")
        forwarder = new_forwarder({"sgi": {"interface": "sgi", "gateways": ["10.200.0.1"]}}, box).start()
        for _ in range(2):  # attaching again must not send everything twice
            core.run(BUILD / "iopsctl", *"attach tun4 --via eth1 --forwarder 10.200.0.2 --pool 10.45.0.0/16".split())
    forwarder.batch(
        "group add fire --address 239.1.0.1",
        *(f"user add {each.id} --address {each.v4} --group fire" for each in (alice, bob, carol)),
    )

    def heard():
        return {
            each.name: [(got.source, got.payload) for got in each.hear(seconds=0)]
            for each in (alice, bob, carol, mallory)
        }

    alice.say(bob.v4, b"private")
    assert [got.payload for got in bob.hear(1)] == [b"private"]
    bob.say("239.1.0.1", b"group")
    assert [(got.source, got.payload) for got in alice.hear(1) + carol.hear(1)] == [(bob.v4, b"group")] * 2
    mallory.say(bob.v4, b"intrusion")
    mallory.say("239.1.0.1", b"intrusion")
    alice.say(mallory.v4, b"leak")
    wait_for(lambda: forwarder.drops() == {"unknown_source": 2, "unknown_destination": 1}, "the drops")
    assert not any(heard().values())

    forwarder.stop()
    assert "is detached" in core.run(BUILD / "iopsctl", "detach", "tun4")
    assert "bpf" not in core.run("tc", "filter", "show", "dev", "tun4", "ingress") and "iops0" not in core.ip("link")
    mallory.say(bob.v4, b"the core turns this round by itself")
    assert len(bob.hear(1)) == 1

"""OsmoGGSN as the core, and three sgsnemu handsets, over real GTP-U."""

import json
import re
from ipaddress import ip_network

import pytest
from lab.forwarder import BUILD, ROOT
from lab.handset import Handset, Heard
from lab.netns import connect, wait_for

IP_UP = f"--ipup={ROOT}/tools/sgsnemu-up"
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


def wait_for_modem(host, log):
    """The sgsnemu that needs IP_UP's help also discards what it has received when it learns that its TUN is up."""
    if "192.0.2.1" in host.ip("address show lo"):
        wait_for(lambda: "link state changed: UP" in log.read_text(), "the modem")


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
            IP_UP,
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
        wait_for_modem(host, folder / f"{name}.log")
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


def test_ipv6_handsets_are_known_by_their_prefix(core, on_core_host, new_host, folder):
    config = GGSN.format(folder=folder).replace("10.100.0.1", "127.0.0.2").replace("tun4", "ogstun")
    for v4, v6 in (("support v4", "support v6"), ("ip dns 0 10.45.0.1", "ipv6 dns 0 fd00:45::1"), ("  ip ", "  ipv6 ")):
        config = config.replace(v4, v6)
    (folder / "ggsn.cfg").write_text(config.replace("10.45.0.0/24", "fd00:45::/56"))
    forwarder = on_core_host()
    core.start("osmo-ggsn", "-c", folder / "ggsn.cfg", log=folder / "ggsn.log", cwd=folder)
    wait_for(lambda: ":2123" in core.run("ss", "-uln"), "the GGSN")
    forwarder.wait_until_ready()
    forwarder.ctl("group add fire --address ff05::1:1")
    handsets = []
    for number, name in enumerate(("alice", "bob"), 3):
        host = new_host()
        host.sysctl("net/ipv6/conf/default/router_solicitations", 3)
        (folder / name).mkdir()
        words = f"--listen 127.0.0.{number} --remote 127.0.0.2 --imsi 99970000000000{number} --pdp-type v6 --createif"
        words += f" --tun-device {name} --netns {host.name} --defaultroute"
        core.start("sgsnemu", *words.split(), IP_UP, log=folder / f"{name}.log", cwd=folder / name)
        given = wait_for(lambda: re.search(r"(?<= )fd00:45:[\w:]+", host.ip("-6 address")), "a prefix")[0]
        wait_for_modem(host, folder / f"{name}.log")
        published = ip_network(given + "/64", strict=False)[0xABC] if name == "alice" else given
        forwarder.ctl(f"user add {name} --address {published} --group fire")
        handsets.append(Handset(name, host, "", given))
    alice, bob = handsets
    for to in (bob.v6, "ff05::1:1"):  # sgsnemu sends from its first address only
        alice.say(to, b"over IPv6")
        assert bob.hear(1) == [Heard(alice.v6, b"over IPv6", 34)]

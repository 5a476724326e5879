"""Handsets with plain sockets, so that it is the kernel that judges every packet."""

import json
import socket
import subprocess
from pathlib import Path

import pytest
from lab.forwarder import BUILD, ROOT
from lab.handset import Heard, Listener
from lab.netns import LabError, run, wait_for
from lab.site import BMSC
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

GROUPS = {"v4": "239.1.0.1", "v6": "ff05::1:1"}


def with_crew(site, options=""):
    site.forwarder.batch(
        f"bearer add lte --to {BMSC}",
        "bearer add nr --to [fd00:201::9]:5000",
        f"group add fire --address {GROUPS['v4']} --address {GROUPS['v6']} {options}",
    )
    for name in ("alice", "bob", "carol"):
        site.add_user(name, "--group fire")
    return site.handsets.values()


@pytest.mark.sanitized
def test_calls_of_every_size_reach_members_and_bearers_of_both_families(new_site):
    site = new_site({"bearers": {"map_repeat": "off"}})
    alice, bob, carol, mallory = with_crew(site, "--bearer lte --bearer nr --delivery both")
    for family, parse, full in (("v4", IP, 1472), ("v6", IPv6, 1452)):
        for size in (0, 1, 73, full, 4000):
            words = bytes(range(256)) * (size // 256) + b"x" * (size % 256)
            heard = [Heard(getattr(alice, family), words, 34)]
            alice.say(getattr(bob, family), words)
            assert bob.hear(1) == heard
            alice.say(GROUPS[family], words)
            assert bob.hear(1) == carol.hear(1) == heard
            tunnelled = site.bmsc.hear(6 if size > full else 2)
            over_lte, over_nr = (
                [each.payload for each in tunnelled if each.source == ours] for ours in ("10.201.0.2", "fd00:201::2")
            )
            assert over_lte == over_nr and len(over_lte) == (3 if size > full else 1)
            assert parse(over_lte[0]).dst == GROUPS[family]
            assert size > full or over_lte[0].endswith(words) and len(over_lte[0]) == size + 1500 - full
    assert alice.hear() == mallory.hear() == []
    assert site.forwarder.drops() == {}


def test_tcp_and_ping_pass_between_handsets_and_an_expired_ttl_is_reported(new_site):
    site = new_site()
    alice, bob, *_ = with_crew(site)
    with bob.host.socket(socket.AF_INET, socket.SOCK_STREAM) as server, alice.host.socket(
        socket.AF_INET, socket.SOCK_STREAM
    ) as client:
        server.bind((bob.v4, 5060))
        server.listen()
        client.settimeout(5)
        client.connect((bob.v4, 5060))
        client.sendall(b"short data")
        assert server.accept()[0].recv(100) == b"short data"
    for to, ours in ((bob.v4, "10.200.0.2"), (bob.v6, "fd00:200::2")):
        assert "ttl=63" in alice.host.run("ping", "-c1", "-W5", to)
        with alice.host.entered():
            answer = subprocess.run(["ping", "-n", "-c1", "-W5", "-t1", to], capture_output=True, text=True).stdout
        assert f"From {ours} icmp_seq=1 Time" in answer
    assert "1 received" in alice.host.run("ping", "-c1", "-W5", "10.45.0.1"), "the core's own address is not steered"


def test_a_sender_learns_the_mtu(new_site):
    site = new_site({"sgi": {"mtu": 1400}})
    alice, bob, *_ = with_crew(site)
    for to in (bob.v4, bob.v6):
        alice.say(to, bytes(1440))
        assert bob.hear() == []
        assert "mtu 1400" in alice.host.ip(f"route get {to}")
        alice.say(to, bytes(1440))
        assert len(bob.hear(1)) == 1
    assert site.forwarder.drops() == {"too_big": 2}


def test_tunnelled_copies_show_the_group_address(new_site):
    site = new_site()
    alice, bob, *_ = with_crew(site, "--tunnel-port 7000")
    tunnel = Listener(bob.host, 7000)
    alice.say(GROUPS["v4"], b"over")
    [heard] = tunnel.hear(1)
    assert (IP(heard.payload).src, IP(heard.payload).dst, heard.payload[28:]) == (alice.v4, GROUPS["v4"], b"over")


def test_application_addresses_work_both_ways(new_site):
    site = new_site({"sgi": {"application_pools": ["10.46.0.0/16", "fd00:46::/48"]}})
    alice, bob, *_ = with_crew(site)
    shown = site.forwarder.json(f"user show {bob.id}")["application_addresses"]
    assert shown == ["10.46.0.3", "fd00:46:0:3::1"]
    for address in shown:
        alice.say(address, b"hello")
        [heard] = bob.hear(1)
        assert heard.source in ("10.46.0.2", "fd00:46:0:2::1")
        bob.say(heard.source, b"hello yourself")
        assert alice.hear(1) == [Heard(address, b"hello yourself", 34)]


def test_the_demo_passes_and_can_be_kept_and_taken_down(cleanup):
    demo = ROOT / "tools/demo"
    cleanup.callback(run, demo, "--down")
    said = run(demo, "--keep")
    assert "Everything arrived as it should." in said and "this box takes over" in said
    assert "sip:alice@iops.example" in run(
        "curl", "-s", "--noproxy", "*", said.split("page is at ")[1].split()[0] + "users"
    )
    assert "1 received" in run("ip", "netns", "exec", "iops-alice", "ping", "-c1", "-W5", "10.45.0.3")
    show = (BUILD / "iopsctl", "--socket", "/run/iops-demo/run/control.sock", "--json", "bearer", "show", "cell1")
    wait_for(lambda: json.loads(run(*show))["state"] == "active", "the simulator that stays behind")
    run(demo, "--down")
    assert "iops-alice" not in run("ip", "netns") and not Path("/run/iops-demo").exists()
    with pytest.raises(LabError, match="needs root"):
        run("setpriv", "--reuid=65534", demo)

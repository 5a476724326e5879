"""Bearers on the core's host, and what their listeners get while a bearer cannot be reached."""

import pytest
from lab.handset import Listener
from lab.netns import connect, wait_for
from rigs import unaccounted
from scapy.layers.inet import IP, UDP
from tuns import ALICE, BOB, CREW, FIRE, dscp, voice


def with_listener(forwarder, bearer):
    forwarder.batch(
        *CREW,
        f"bearer add cell {bearer}",
        f"group add fire --address {FIRE} --bearer cell",
        "user listening bob cell on",
    )


def wait_for_state(forwarder, tun, state, cause=None):
    """And until bob, who listens, gets unicast or not as the state demands."""

    def is_so():
        shown = forwarder.json("bearer show cell")
        return shown["state"] == state and (cause in shown["cause"] if cause else shown["cause"] is None)

    wait_for(is_so, f"the bearer to be {state}")
    expected = [] if state == "active" else [BOB]
    wait_for(lambda: [each.dst for each in tun.exchange(voice(ALICE, FIRE), len(expected))] == expected, "the copies")


@pytest.mark.sanitized
@pytest.mark.parametrize("near, far", [("10.201.0.2", "10.201.0.9"), ("fd00:201::2", "fd00:201::9")])
def test_a_bmsc_behind_the_cores_host(near, far, core, on_core_host, new_tun, new_host):
    tun, bmsc, length = new_tun(core).start(), new_host(), "/64" if ":" in far else "/24"
    core.sysctl("net/ipv4/ip_forward", 0)
    forwarder, listener = on_core_host(bearers={"map_repeat": "off"}), Listener(bmsc, 5000)
    with_listener(forwarder, f"--to {f'[{far}]' if ':' in far else far}:5000")
    wait_for_state(forwarder, tun, "unreachable", "no route")
    connect(core, "eth2", bmsc, "eth0")
    core.add_addresses("eth2", near + length)
    wait_for_state(forwarder, tun, "unreachable", "does not answer")
    bmsc.add_addresses("eth0", far + length)
    wait_for_state(forwarder, tun, "active")
    listener.hear()
    tun.send(voice(ALICE, FIRE))
    assert [(each.source, each.payload) for each in listener.hear(1)] == [(near, bytes(voice(ALICE, FIRE)))]
    bmsc.ip("link set eth0 down")
    wait_for_state(forwarder, tun, "unreachable", "eth2")
    status = forwarder.json("status")
    assert status["control"]["bearers_down"] == 1 and "the bearer cell is unreachable" in status["warnings"][0]


@pytest.mark.parametrize("address", ["127.0.0.1", "10.45.0.1"])
def test_a_bmsc_on_the_cores_host(address, core, on_core_host, new_tun):
    tun, listener = new_tun(core).start(), Listener(core, 5000)
    forwarder = on_core_host(bearers={"map_repeat": "off"})
    with_listener(forwarder, f"--to {address}:5000")
    assert tun.exchange(voice(ALICE, FIRE), 0) == []
    assert [each.payload for each in listener.hear(1)] == [bytes(voice(ALICE, FIRE))]


@pytest.mark.sanitized
def test_a_bearer_feeds_the_tun_of_an_mbms_gateway_through_its_restart(core, on_core_host, new_tun):
    tun, gateway = new_tun(core).start(), new_tun(core, "sgi_mb", ["172.16.0.254/32"])
    forwarder = on_core_host()
    with_listener(forwarder, "--interface sgi_mb --tmgi 00000199f907")
    for _ in range(2):
        gateway.close()
        wait_for_state(forwarder, tun, "unreachable", "no interface sgi_mb")
        gateway.start()
        wait_for_state(forwarder, tun, "active")
    gateway.receive()
    forwarder.ctl("user priority alice emergency")
    tun.send(voice(ALICE, FIRE, b"mayday"))
    got = []
    copy = wait_for(lambda: got.extend(gateway.receive()) or [each for each in got if b"mayday" in bytes(each)], "it")[
        0
    ]
    maps = {(each.src, each.dst, b"MCMC" in bytes(each)) for each in got[: got.index(copy)] if each.dst != FIRE}
    assert maps == {("172.16.0.254", "239.255.0.180", True)}  # one of the repeats may have come first too
    assert (copy.src, copy.dst, dscp(copy)) == (ALICE, FIRE, 46)
    assert bytes(copy[UDP]) == bytes(IP(bytes(voice(ALICE, FIRE, b"mayday")))[UDP])
    assert unaccounted(forwarder.json("stats")) == 0

    exported = forwarder.ctl("export")
    assert "bearer add cell --interface sgi_mb --tmgi 00000199f907" in exported
    forwarder.stop("control")
    assert forwarder.start("control").ctl("export") == exported
    assert "either --to or --interface" in forwarder.attempt("bearer add x --interface a --to 10.0.0.1:1").stderr

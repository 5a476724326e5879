"""Handsets whose addresses change, within their /64 and across a restart of the core."""

import os
import subprocess
import time

import pytest
from lab.client import Client
from lab.forwarder import BUILD
from lab.handset import Heard
from lab.netns import wait_for

FIRE, FIRE6, FIRE_ID = "239.1.0.1", "ff05::1:1", "sip:fire@iops.example"


def addresses(site, name):
    return {each["id"]: each["addresses"] for each in site.forwarder.json("user list")}.get(site.handsets[name].id)


def readdress(handset, v4, v6):
    handset.host.ip("address flush dev radio scope global")
    handset.v4, handset.v6 = v4, v6
    handset.host.add_addresses("radio", v4, v6)
    handset.host.ip("route replace default dev radio")


def test_a_temporary_address_is_its_handset_also_after_a_restart(new_site):
    site = new_site()
    alice, bob, *_ = site.handsets.values()
    site.forwarder.ctl(f"group add fire --address {FIRE6}")
    site.add_user("bob", "--group fire")
    site.add_user("alice", "--group fire")
    temporary = "fd00:45:0:2:1234:5678:9abc:def0"
    alice.host.ip(f"address del {alice.v6} dev radio", f"address add {temporary} dev radio")
    alice.say(FIRE6, b"it is still me")
    assert bob.hear(1) == [Heard(temporary, b"it is still me", 34)] and alice.hear() == []

    site.forwarder.batch(
        f"user add data --address {alice.v6}", f"user add {alice.id} --address {temporary} --group fire"
    )
    for _ in range(2):
        bob.say(FIRE6, b"once")
        assert len(alice.hear(1)) == 1
        site.forwarder.stop("control")
        site.forwarder.start("control")


@pytest.mark.sanitized
def test_a_newcomer_to_a_prefix_evicts_its_old_holder(new_site):
    site = new_site({"sip": {}})
    alice, mallory = site.handsets["alice"], site.handsets["mallory"]
    site.forwarder.batch(f"group add fire --address {FIRE6}", "user add gone --address fd00:45:0:5::dead --group fire")
    site.add_user("alice", "--group fire")
    Client(site, "mallory", server="[fd00:200::2]:5060")
    alice.say(FIRE6, b"not for the newcomer")
    wait_for(lambda: site.forwarder.drops() == {"no_receivers": 1}, "the drop")
    logged = "gone is evicted from fd00:45:0:5::dead, which the core has given to another handset; it is no longer"
    assert mallory.hear() == [] and logged + " discovered" in site.forwarder.log("control")


@pytest.mark.sanitized
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_handsets_swap_addresses_when_the_core_restarts(transport, new_site):
    site = new_site({"sip": {}})
    options = f"--group={FIRE_ID}={FIRE} --transport {transport}"
    alice, bob = Client(site, "alice", options), Client(site, "bob", options)
    alice.tell(f"watch {site.handsets['bob'].id}", "is at 10.45.0.3")
    readdress(site.handsets["alice"], "10.45.0.3", "fd00:45:0:13::1")
    readdress(site.handsets["bob"], "10.45.0.2", "fd00:45:0:12::1")
    site.start_core()
    alice.expect("bob@iops.example is at 10.45.0.2, fd00:45:0:12::1")
    assert addresses(site, "alice") == ["10.45.0.3", "fd00:45:0:13::1"]
    assert "10.45.0.2 answered 50 of 50" in alice.tell(f"talk {FIRE_ID} 1", "talked")
    bob.process.terminate()
    alice.expect("bob@iops.example is not-discovered")


def test_the_client_publishes_the_address_that_its_host_now_prefers(new_site, folder):
    site = new_site({"sip": {}})
    alice = site.handsets["alice"]
    site.forwarder.ctl(f"account add alice --password-stdin --service-id {alice.id}", "secret")
    words = f"--server [fd00:200::2]:5060 --account alice --id {alice.id} --port 40002".split()
    environment = {**os.environ, "IOPS_PASSWORD": "secret"}
    alice.host.start(BUILD / "iops-ue", *words, log=folder / "alice.log", env=environment, stdin=subprocess.DEVNULL)
    wait_for(lambda: addresses(site, "alice") == [alice.v6], "the discovery")
    alice.host.ip("address add fd00:45:0:2::99 dev radio", f"address change {alice.v6} dev radio preferred_lft 0")
    wait_for(lambda: addresses(site, "alice") == ["fd00:45:0:2::99"], "the new address")


def test_status_fails_when_the_way_back_falls_to_a_default_route(new_site):
    site = new_site({"sip": {}})
    site.forwarder.host.ip("route add default via 10.201.0.9")
    Client(site, "alice")
    time.sleep(1)  # in which it notes the way that worked
    site.forwarder.host.ip("route del 10.45.0.0/16")
    wait_for(lambda: "no route to 10.45.0.0/16" in site.forwarder.attempt("status").stdout, "the complaint")

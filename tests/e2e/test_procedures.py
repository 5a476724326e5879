"""The sequences of TS 23.180 10.5 and 10.6, between handsets that iops-ue has had discovered.

Call control, floor control and short data run between the clients, so what is checked is who gets each packet, and in
which class. The floor control messages are real RTCP; the rest carry the names of their information flows.
"""

import struct
import subprocess

import pytest
from lab.client import SIP_SERVER, Client
from lab.forwarder import BUILD
from lab.handset import Heard, Listener

FIRE, FIRE_ID = "239.1.0.1", "sip:fire@iops.example"
CALL_CONTROL, MEDIA, FLOOR = 8809, 40000, 40003
NORMAL, PERIL, EMERGENCY = 34, 40, 46
SPEECH = b"\x80\x60".ljust(73, b"\x55")


def floor(subtype, indicator):
    fields = struct.pack("!BBH", 13, 2, indicator)
    return struct.pack("!BBHI4s", 0x80 | subtype, 204, 3, 0x11223344, b"MCPT") + fields


class Stage:
    def __init__(self, site):
        self.site = site
        self.clients = {name: Client(site, name, f"--group={FIRE_ID}={FIRE}") for name in ("alice", "bob", "carol")}
        self.ears = {
            name: {MEDIA: each, **{port: Listener(each.host, port) for port in (CALL_CONTROL, FLOOR)}}
            for name, each in site.handsets.items()
        }

    def priority(self, name, state):
        self.clients[name].tell(f"priority {state}", "priority is")

    def play(self, dscp, *steps):
        for sender, to, port, message in steps:
            handset = self.site.handsets[sender]
            handset.say(FIRE if to == "group" else self.site.handsets[to].v4, message, port)
            for name in set(self.clients) - {sender} if to == "group" else [to]:
                assert self.ears[name][port].hear(1) == [Heard(handset.v4, message, dscp)], message
        assert not any(ear.hear() for ears in self.ears.values() for ear in ears.values())


@pytest.fixture
def stage(new_site):
    return Stage(new_site({"sip": {"listen": [SIP_SERVER]}, "dscp": {"imminent_peril": PERIL}}))


def test_group_call_with_floor_control_and_emergency_upgrade(stage):
    stage.play(
        NORMAL,
        ("alice", "group", CALL_CONTROL, b"IOPS group call announcement"),
        ("bob", "group", CALL_CONTROL, b"IOPS group call response"),
        ("alice", "group", MEDIA, SPEECH),
        ("bob", "group", FLOOR, floor(0, 0x8000)),
        ("bob", "group", FLOOR, floor(2, 0x8000)),
        ("bob", "group", MEDIA, SPEECH),
    )
    stage.priority("carol", "emergency")
    stage.play(
        EMERGENCY,
        ("carol", "group", CALL_CONTROL, b"IOPS emergency group call announcement"),
        ("carol", "group", FLOOR, floor(0, 0x1000)),
        ("carol", "group", FLOOR, floor(2, 0x1000)),
        ("carol", "group", MEDIA, SPEECH),
        ("alice", "group", MEDIA, SPEECH),
    )
    stage.play(NORMAL, ("alice", "bob", MEDIA, SPEECH))
    stage.priority("carol", "imminent-peril")
    stage.play(PERIL, ("alice", "group", MEDIA, SPEECH))
    stage.priority("carol", "normal")
    stage.play(NORMAL, ("carol", "group", CALL_CONTROL, b"IOPS emergency group state cancel"))


def test_private_call_upgrade_release_and_short_data(stage):
    stage.play(
        NORMAL,
        ("alice", "bob", CALL_CONTROL, b"IOPS call setup request"),
        ("bob", "alice", CALL_CONTROL, b"IOPS MCPTT ringing"),
        ("bob", "alice", CALL_CONTROL, b"IOPS call setup response"),
        ("alice", "bob", MEDIA, SPEECH),
    )
    stage.priority("bob", "emergency")
    stage.play(
        EMERGENCY,
        ("bob", "alice", CALL_CONTROL, b"IOPS emergency private call upgrade"),
        ("alice", "bob", MEDIA, SPEECH),
        ("alice", "bob", CALL_CONTROL, b"IOPS call release request"),
        ("bob", "alice", CALL_CONTROL, b"IOPS call release response"),
    )
    stage.priority("bob", "normal")
    stage.play(
        NORMAL,
        ("alice", "carol", CALL_CONTROL, b"IOPS MCData standalone data request".ljust(3000)),
        ("carol", "alice", CALL_CONTROL, b"IOPS MCData data disposition notification"),
        ("bob", "group", CALL_CONTROL, b"IOPS MCData group standalone data request"),
    )


@pytest.mark.sanitized
def test_the_reference_client_talks_watches_and_outlasts_a_restart(new_site):
    site = new_site({"sip": {"listen": [SIP_SERVER, "[fd00:200::2]:5060"]}})
    group = f"--group={FIRE_ID}={FIRE}"
    alice = Client(site, "alice", group)
    alice.tell(f"watch {FIRE_ID}", "has 0 other members")
    bob = Client(site, "bob", group + " --transport tcp", "[fd00:200::2]:5060")
    alice.expect("has 1 other members")
    assert "10.45.0.3 answered 50 of 50 (0% lost)" in alice.tell(f"talk {FIRE_ID} 1", "talked")
    bob.expect("heard 10.45.0.2: 50 of 50 packets, DSCP 34")
    assert "10.45.0.2 answered 50 of 50" in bob.tell("talk sip:alice@iops.example 1", "talked")
    bobs_host = site.handsets["bob"].host
    bobs_host.run(*"tc qdisc add dev radio root tbf rate 16kbit burst 200 mpu 100 limit 100000".split())  # 20 a second
    assert "10.45.0.3 answered 50 of 50" in alice.tell(f"talk {FIRE_ID} 1", "talked")
    bobs_host.run(*"tc qdisc delete dev radio root".split())

    site.forwarder.kill("control")
    site.forwarder.start("control")
    alice.expect("prompted: restarted")
    bob.process.terminate()
    assert bob.process.wait(20) == 0
    alice.expect("has 0 other members")

    with site.handsets["mallory"].host.entered():
        words = f"--server {SIP_SERVER} --account alice --id sip:alice@iops.example --port 40004".split()
        refused = subprocess.run([BUILD / "iops-ue", *words], input="guess\n", capture_output=True, text=True)
    assert refused.returncode == 1 and "the account or its password is wrong" in refused.stderr

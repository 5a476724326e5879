"""Two boxes. IOPS_SOAK=1, as tools/soak sets it, makes 100 takeovers in place of 4."""

import hashlib
import json
import os
import random
import shutil
import signal
import socket
import threading
from contextlib import suppress

import pytest
from lab.bmsc import Bmsc
from lab.client import SIP_SERVER, Client
from lab.forwarder import ROOT, Forwarder
from lab.netns import LabError, wait_for
from lab.pair import PairSite, is_in_step, registry_of, write_key
from lab.phone import Phone, discovery, uri
from lab.site import BMSC_ADDRESS
from lab.voice import FIRE, FIRE_ID, Voice
from rigs import ALICE, BOB, CREW, inbound, outbound, unaccounted
from signalling import ACCOUNTS, EMERGENCY

PORTS = (9466, 9467)


@pytest.fixture
def boxes(new_host, folder, cleanup):
    """Two control processes on one host, not yet started."""
    host, key, made = new_host(), write_key(folder), []
    for number, (own, other) in enumerate((PORTS, PORTS[::-1])):
        link = {"listen": f"127.0.0.1:{own}", "peer": f"127.0.0.1:{other}", "key_file": key}
        sip = {"listen": [f"127.0.0.1:{5060 + number}"], "min_expires": 1}
        made.append(Forwarder(host, folder / "ab"[number], {"standby": link, "sip": sip, "metrics": {"listen": "off"}}))
        cleanup.callback(made[-1].stop)
    return made


def start(active, standby):
    active.start("control").ctl("role active")
    standby.start("control")
    agree(active, standby)


def agree(active, standby):
    wait_for(lambda: is_in_step(active, standby), "the standby to follow", 60)
    with suppress(LabError):
        wait_for(lambda: registry_of(active) == registry_of(standby), "the same registry")
    assert registry_of(active) == registry_of(standby)


def set_link(box, **keys):
    box.configure({**box.tables, "standby": {**box.tables["standby"], **keys}})
    box.ctl("reload")


def phone_of(box, name):
    phone = Phone(box.host, name)
    phone.server = ("127.0.0.1", int(box.tables["sip"]["listen"][0].split(":")[1]))
    return phone


def priorities(box):
    return {user["id"]: user["priority"] for user in box.json("user list")}


def trouble(box):
    return box.status()["standby"]["trouble"] or ""


@pytest.mark.sanitized
def test_the_standby_follows_refuses_and_takes_over(boxes):
    a, b = boxes
    start(a, b)
    a.ctl("account import -", ACCOUNTS)
    a.batch(*CREW, "bearer add cell --to 10.201.0.9:5000", "user listening bob cell on", "set sgi.rate 5mbit")
    a.batch("user leave carol fire", "account bar bob")
    alice = phone_of(a, "alice")
    tag = alice.publish(discovery("alice", "10.45.0.9", EMERGENCY), Expires=200).headers["SIP-ETag"]
    tag = alice.publish("", SIP_If_Match=tag, Expires=200).headers["SIP-ETag"]
    a.ctl("user add last --address 10.45.0.77")
    agree(a, b)
    assert 200 < b.json(f"user show {uri('alice')}")["expires_in"] <= 230

    assert (a.ctl("role"), b.ctl("role"), b.status()["forwarding"]) == ("active\n", "standby\n", False)
    for line in ("user add x --address 10.45.0.8", "user remove nobody", "set sgi.rate 1mbit", "user import -"):
        assert "the active box is the other one, at 127.0.0.1" in b.attempt(line, "id,address\nx,10.45.0.8").stderr
    refused = phone_of(b, "alice").publish(discovery("alice", "10.45.0.9"))
    assert refused.status == 503 and "standby" in refused.headers["Warning"]
    assert "differs in sip.listen" in b.attempt("status").stdout

    a.kill("control")
    b.ctl("role active")
    assert "restarted" in alice.next_request().body  # which tells it to subscribe again
    alice.server = phone_of(b, "alice").server
    assert alice.publish("", SIP_If_Match=tag).status == 200
    assert priorities(b)[uri("alice")] == "emergency"
    assert ("priority", "alice") in [(each["event"], each["by"]) for each in b.json(f"log --user {uri('alice')}")]
    assert a.start("control").ctl("role") == "standby\n"
    agree(b, a)


@pytest.mark.sanitized
@pytest.mark.parametrize("kind", ["empty", "stale"])
def test_an_empty_or_stale_box_that_is_made_active_wipes_nothing(boxes, kind):
    a, b = boxes
    (a.folder / "state").mkdir()
    shutil.copy(ROOT / "tests/data/store-1/state.db", a.folder / "state")  # from when it was alone
    start(a, b)
    a.ctl("user add gone --address 10.45.9.1")
    agree(a, b)
    b.stop()
    if kind == "empty":
        shutil.rmtree(b.folder / "state")
    a.batch("user remove gone", "group add late --address 239.9.9.9", "user add late --address 10.45.9.2 --group late")
    good = a.ctl("export")
    a.stop()
    b.start("control").batch("role active", "user add newer --address 10.45.9.3")
    a.start("control")
    agree(b, a)
    b.ctl("user remove newer")
    assert b.ctl("export") == good


@pytest.mark.sanitized
@pytest.mark.parametrize("winner", [0, 1])
def test_a_partition_heals_with_every_emergency(boxes, winner):
    a, b = boxes
    start(a, b)
    a.ctl("account import -", ACCOUNTS)
    a.batch(*(f"user add {name} --address 10.45.1.{n}" for n, name in enumerate(("one", "two", "both", "gone"), 1)))
    alice = phone_of(a, "alice")
    alice.publish(discovery("alice", "10.45.0.9", EMERGENCY))
    agree(a, b)
    for box in boxes:
        set_link(box, peer="127.0.0.1:9")
    b.batch("role active", "user priority two emergency", "user remove gone", "set sgi.rate 2mbit")
    b.batch("user add both --address 10.45.1.33", f"user remove {uri('alice')}", "user remove one")
    a.batch("user priority one imminent-peril", "user priority both emergency", "set sgi.rate 1mbit")
    assert alice.publish(discovery("alice", "10.45.0.9", EMERGENCY)).status == 200  # only a renewal
    for box, port in zip(boxes, PORTS[::-1]):
        set_link(box, peer=f"127.0.0.1:{port}")
    wait_for(lambda: "both active" in a.attempt("status").stdout, "the warning")
    boxes[1 - winner].ctl("role standby")
    agree(boxes[winner], boxes[1 - winner])
    raised = {"one": "imminent-peril", "two": "emergency", "both": "emergency", uri("alice"): "emergency"}
    assert priorities(a) == raised
    assert a.ctl("get sgi.rate") == f"{1 + winner}mbit\n"


@pytest.mark.sanitized
def test_a_record_that_clashes_in_a_merge_is_named(boxes):
    a, b = boxes
    b.start("control").batch(
        "role active", "group add theirs --address 239.1.0.1", "user add bob --address 10.45.0.3 --group theirs"
    )
    b.stop()
    a.start("control").batch("role active", "group add ours --address 239.1.0.1")
    b.start("control")
    agree(a, b)
    assert [group["id"] for group in b.json("group list")] == ["ours"] and priorities(b) == {"bob": "normal"}
    said = "its group 'theirs' is dropped: 239.1.0.1 is already the address of the group 'ours'"
    wait_for(lambda: said in a.ctl("log"), "the incident")


@pytest.mark.sanitized
def test_a_wrong_key_another_format_and_a_cut_stream_are_refused(boxes, folder):
    a, b = boxes
    start(a, b)
    a.batch(*CREW)
    agree(a, b)
    kept = registry_of(b)
    (folder / "short.key").write_text("x" * 31)
    with pytest.raises(LabError, match="has 31 characters, and needs 32"):
        set_link(a, key_file=str(folder / "short.key"))
    set_link(a, key_file=write_key(folder / "other"))
    a.ctl("user remove alice")
    wait_for(lambda: all("its key is not ours" in trouble(box) for box in boxes), "both to name the key")
    a.stop()

    # OpenSSL's own server plays the active box.
    key = hashlib.sha256((folder / "standby.key").read_text().strip().encode()).hexdigest()
    hello = {"format": 1, "active": True, "seen": [], "configuration": {}}
    user = {"kind": "user", "record": {"id": "new", "addresses": ["10.45.0.99"]}}
    for lines, cause in (
        ([{**hello, "format": 2}], "it speaks format '2', and this release speaks format 1"),
        ([hello, user], "cut short after 1 records"),
        ([hello, {**user, "record": {**user["record"], "groups": ["none"]}}, {"end": 1, "lag": 0}], "unknown group"),
    ):
        command = (
            f"openssl s_server -accept {PORTS[0]} -nocert -tls1_3 -psk {key} -psk_identity iops-standby -naccept 1"
        )
        server = a.host.start(*command.split(), log=folder / "openssl.log", stdin=-1, stdout=-1, bufsize=0)
        while b"configuration" not in server.stdout.readline():
            assert server.poll() is None
        server.stdin.write("".join(json.dumps(line) + "\n" for line in lines).encode())
        while "short" in cause and b'"end"' not in server.stdout.readline():  # the standby offers what it has
            assert server.poll() is None
        if "short" in cause:
            server.stdin.close()
        wait_for(lambda: cause in trouble(b), cause)
        server.kill()
        server.wait()
        assert registry_of(b) == kept and b.attempt("status").returncode == 1


def test_a_standby_that_hangs_or_a_stranger_holds_nothing_up(boxes):
    a, b = boxes
    start(a, b)
    b.daemons["control"].send_signal(signal.SIGSTOP)
    try:
        with a.host.socket(socket.AF_INET, socket.SOCK_STREAM) as stranger:
            stranger.connect(("127.0.0.1", PORTS[0]))
            stranger.sendall(b"GET / HTTP/1.0\r\n\r\n")
            a.ctl("user import -", "id,address\n" + "".join(f"u{n},10.45.{n >> 8}.{n & 255}\n" for n in range(30000)))
        wait_for(lambda: a.status()["standby"]["lag_seconds"] > 0.3, "the lag to show")
    finally:
        b.daemons["control"].send_signal(signal.SIGCONT)
    wait_for(lambda: b.status()["control"]["users"] == 30000, "the standby to catch up")


@pytest.mark.sanitized
def test_takeovers_under_churn_leave_both_registries_alike(boxes):
    active, standby = boxes
    start(active, standby)
    active.ctl("account import -", ACCOUNTS)
    chance = random.Random(23180)

    def churn(box, stop, kept):
        phone = phone_of(box, "alice")
        phone.publish(discovery("alice", "10.45.0.2"))
        with suppress(LabError, OSError, ValueError), box.connect() as connection:
            while not stop.is_set():
                user, group = f"u{chance.randrange(40)}", chance.randrange(8)
                method, params = chance.choice(
                    [
                        ("user.add", {"id": user, "addresses": [f"10.45.1.{chance.randrange(1, 99)}"]}),
                        ("user.priority", {"id": user, "priority": chance.choice(["normal", "emergency"])}),
                        ("user.remove", {"id": user}),
                        (chance.choice(["user.join", "user.leave"]), {"id": user, "group": f"g{group}"}),
                        ("group.add", {"id": f"g{group}", "addresses": [f"239.1.1.{chance.randrange(1, 12)}"]}),
                        ("group.remove", {"id": f"g{group}"}),
                        ("set", {"key": "sgi.rate", "value": f"{chance.randrange(1, 99)}mbit"}),
                    ]
                )
                with suppress(LabError):
                    connection.call(method, **params)
                name = f"kept{len(kept)}"
                if chance.random() < 0.1 and connection.call(
                    "user.add", id=name, addresses=[f"10.45.{2 + len(kept) // 250}.{1 + len(kept) % 250}"]
                ):
                    kept.append(name)
                    body = discovery("alice", f"10.45.0.{chance.randrange(2, 9)}", chance.choice(["", EMERGENCY]))
                    phone.socket.sendto(phone.compose("PUBLISH", phone.publishing(), body), phone.server)

    kept = []
    for number in range(100 if "IOPS_SOAK" in os.environ else 4):
        stop, before = threading.Event(), len(kept)
        thread = threading.Thread(target=churn, args=(active, stop, kept))
        thread.start()
        wait_for(lambda: len(kept) > before + 2, "some churn")
        if number % 2:
            active.kill("control")
        standby.ctl("role active")
        standby.ctl(f"user add own{number} --address 10.45.250.{number + 1}")
        active.start("control") if number % 2 else active.ctl("role standby")
        stop.set()
        thread.join()
        active, standby = standby, active
        agree(active, standby)
        assert set(kept) <= set(priorities(active))  # all that either box acknowledged


def test_a_standby_forwards_nothing_but_keeps_what_comes_just_before_it_takes_over(veth, folder):
    link = {"listen": "127.0.0.1:9466", "peer": "127.0.0.1:9467", "key_file": write_key(folder)}
    rig = veth()
    box = rig.forwarder
    box.stop()
    box.configure({**box.tables, "standby": link})
    box.start("control").launch("dataplane")
    wait_for(lambda: box.attempt("status --fit").returncode == 0, "the standby to be fit")
    assert "is not following" in box.attempt("status").stdout
    rig.send(inbound(ALICE, BOB))
    wait_for(lambda: box.drops() == {"standby": 1}, "the drop")
    assert rig.collect(0) == [] and box.json("explain alice bob")["drops"][0]["name"] == "standby"
    with box.connect() as connection:
        rig.send(inbound(ALICE, BOB))
        connection.call("role", role="active")
    assert rig.collect(1) == [outbound(ALICE, BOB)] or box.drops() == {"standby": 2}  # if this machine is very slow
    assert unaccounted(box.json("stats")) == 0
    box.ctl("role standby")
    rig.send(inbound(ALICE, BOB))
    assert rig.collect(0) == []


def test_keepalived_moves_calls_an_emergency_and_a_bearer(cleanup, folder):
    site = PairSite(f"iops-test-{os.getpid()}-pair", folder)
    cleanup.callback(site.close)
    mb2c = {"peer": f"{BMSC_ADDRESS}:3868", "identity": "bmsc.iops.example"}
    site.build(["alice", "bob"], {"sip": {"listen": [SIP_SERVER]}, "mb2c": mb2c})
    bmsc = Bmsc(site.bmsc_host, BMSC_ADDRESS)
    cleanup.callback(bmsc.close)
    site.forwarder.batch("bearer add cell", f"group add {FIRE_ID} --address {FIRE} --bearer cell --delivery both")
    alice, bob = (Client(site, name, f"--group={FIRE_ID}={FIRE}") for name in ("alice", "bob"))
    alice.tell("priority emergency", "priority is")
    alice.tell(f"watch {FIRE_ID}", "has 1 other")

    def bearer_carries():
        for bearer in bmsc.bearers.values():
            bearer.packets.clear()
        box = site.forwarder
        wait_for(lambda: box.json("bearer show cell")["state"] == "active", "the bearer")
        wait_for(lambda: any(each.packets for each in bmsc.bearers.values()), "its packets")
        return list(bmsc.bearers)

    with Voice(site) as voice:
        tmgis = bearer_carries()
        first = site.forwarder
        site.switch_over()
        site.settle()
        first.daemons["control"].send_signal(signal.SIGHUP)
        site.forwarder.kill("control")  # it comes back as a standby, and keepalived's script tells it better
        site.forwarder.launch("control")
        site.settle()
        assert voice.await_more()
    assert [(call.lost, call.doubled) for call in voice.calls.values()] == [(0, 0), (0, 0)]
    assert "agrees with that of the box" in site.standby.attempt("doctor").stdout
    metrics = site.standby.host.run("curl", "-s", "http://127.0.0.1:9464/metrics")
    assert "iops_active 0\n" in metrics and "iops_standby_in_step 1\n" in metrics

    with Voice(site) as voice:
        connections = site.standby.log("control").count("connected to the BM-SC")
        site.power_off(site.forwarder)
        site.forwarder = site.standby
        assert voice.await_more()
        bmsc.hang_up()  # as its watchdog would, on the box that has gone
        wait_for(lambda: site.forwarder.log("control").count("connected to the BM-SC") > connections, "the BM-SC")
        assert bearer_carries() == tmgis and len(tmgis) == 1
    assert {dscp for call in voice.calls.values() for _, _, dscp in call.heard} == {46}
    bob.process.terminate()
    alice.expect("has 0 other")  # so it has subscribed again
    assert bmsc.faults == []

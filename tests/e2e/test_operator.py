"""What an operator does in an incident: overrides, names, the log, and the slips of a hand."""

import csv
import io
import os
import pty
import resource
import select
import subprocess

import pytest
from lab.forwarder import BUILD
from lab.netns import run, wait_for
from lab.phone import discovery, uri
from rigs import ALICE, BOB, CAROL, FIRE, faked_clock, inbound
from signalling import EMERGENCY
from signalling import FIRE as IN_FIRE


def told(box, options=""):
    return [(each["event"], each["by"], each["text"]) for each in box.json(f"log {options}")]


@pytest.mark.sanitized
def test_the_operators_word_stands_until_the_operator_takes_it_back(server):
    alice, *_ = server.start()
    box = server.forwarder
    box.batch(f"group add {uri('fire')} --address {FIRE}", f"group add {uri('ems')} --address 239.1.0.2")

    def publish(extra="", **headers):
        assert alice.publish(discovery("alice", ALICE, IN_FIRE + extra), **headers).status == 200
        user = server.users().get("alice")
        return user and (user["priority"], user["groups"])

    publish()
    box.batch("user priority alice imminent-peril", f"user join {ALICE} ems", "user leave alice fire")
    ordered = ("imminent-peril", [uri("ems")])
    assert publish() == ordered
    assert publish(EMERGENCY)[0] == "emergency" and publish() == ordered
    assert publish(Expires=0) is None
    exported = box.ctl("export")
    box.stop()
    box.start("control")
    assert box.json("user overrides")[0]["discovered"] is False and publish() == ordered

    box.ctl("user remove alice")
    assert publish(EMERGENCY) == ("emergency", [uri("fire")])
    tag = alice.publish(discovery("alice", ALICE, EMERGENCY)).headers["SIP-ETag"]
    box.ctl("user priority alice normal")
    assert alice.publish("", SIP_If_Match=tag).status == 200 and server.users()["alice"]["priority"] == "normal"

    box.ctl(f"account bar {ALICE}")
    box.ctl("account import -", f"name,password,service ids,priority\nalice,secret-alice,{uri('alice')},yes")
    assert server.users() == {} and alice.publish(discovery("alice", ALICE, EMERGENCY)).status == 403
    assert [line.split()[-1] for line in box.ctl("account list").splitlines()[:2]] == ["BARRED", "yes"]
    box.ctl("account unbar alice")
    box.ctl("batch -", exported)
    assert publish() == ordered

    log = told(box, "--user alice")
    assert log[log.index(("discovered", "alice", f"at {ALICE}")) :][1:3] == [
        ("priority", "root", "imminent-peril (was normal)"),
        ("override", "root", "held at imminent-peril"),
    ]
    for entry in (
        ("override", "root", f"leaves {uri('fire')}"),
        ("lost", "alice", "it withdrew"),
        ("account", "root", "alice is barred"),
        ("priority", "alice", "emergency (was normal)"),
    ):
        assert entry in log
    assert "ha1" not in box.ctl("log")


@pytest.mark.sanitized
def test_people_are_named_and_heard(memif):
    rig = memif()
    box = rig.forwarder
    box.batch(*(f"user add sip:eve@{host} --address 10.45.1.{n}" for n, host in enumerate(("north", "south"), 1)))
    assert "could be 'sip:eve@north' or 'sip:eve@south'" in box.attempt("user remove eve").stderr
    box.ctl("user remove 10.45.1.1")
    assert box.json("user show eve")["id"] == "sip:eve@south"
    assert box.json("user show alice")["last_heard"] is None and "never" in box.ctl("user list")

    def talking():
        rig.send(inbound(ALICE, FIRE))
        rig.send(inbound(BOB, CAROL))
        return box.json(f"group show {FIRE}")["talking"]

    assert wait_for(talking, "a talker") == ["alice"]
    wait_for(lambda: box.json("group show fire")["talking"] == [], "silence")
    heard = {user["id"]: user["last_heard"] for user in box.json("user list")}
    assert heard["alice"] > 0.4 and heard["bob"] > 0.4 and heard["carol"] is None

    received = box.json("stats --reset")["received"]
    assert received > 0 and box.json("stats")["received"] == 0 and ("counters", "root", "reset") in told(box)
    assert f'class="normal"}} {received}\n' in box.host.run("curl", "-s", "http://127.0.0.1:9464/metrics")


def test_the_log_is_safe_bounded_and_outlasts_damage(control):
    control.batch("user add '=cmd|x;@SUM(1)' --address 10.45.0.2 --priority", "set sgi.rate 1mbit")
    rows = list(csv.DictReader(io.StringIO(control.ctl("log --csv --since 1h"))))
    assert [row["user"] for row in rows if row["event"] == "priority"] == ["'=cmd|x;'@SUM(1)"]
    assert told(control, "--since 2199-01-01") == [] and told(control, "--since 2001-02-03T04:05Z")
    assert "is not a time" in control.attempt("log --since soon").stderr

    for _ in range(2):
        control.batch(*(f"set dscp.normal {n % 60}" for n in range(26_000)))
        control.ctl("log --since 0s")
    numbers = [int(line.split(",")[0].strip('"')) for line in control.ctl("log --csv").splitlines()[1:]]
    assert len(numbers) == 50_000 and numbers == sorted(numbers)

    control.stop()
    (control.folder / "state/log.db").write_bytes(b"not a database" * 100)
    control.start("control")
    assert "log.db.damaged" in control.ctl("log") and len(control.json("user list")) == 1


def test_the_log_keeps_its_order_when_the_clock_jumps(new_forwarder, folder):
    clock = folder / "clock"
    clock.write_text("+0")
    faked = faked_clock(FAKETIME_TIMESTAMP_FILE=str(clock), FAKETIME_NO_CACHE="1", FAKETIME_DONT_FAKE_MONOTONIC="1")
    box = new_forwarder({})
    box.launch("control", env=faked)
    box.wait_until_ready()
    for number, offset in enumerate(("+0", "-1000d", "+2d")):
        (folder / "next").write_text(offset)
        (folder / "next").rename(clock)
        box.ctl(f"set dscp.normal {number}")
    assert [text for event, _, text in told(box, "--since 10m") if event in ("setting", "clock")] == [
        "dscp.normal is 0",
        f"the clock was set back by {1000 * 86400} s",
        "dscp.normal is 1",
        f"the clock was set forward by {1002 * 86400} s",
        "dscp.normal is 2",
    ]


@pytest.mark.sanitized
def test_slips_in_rosters_and_batches_are_named(control):
    def imported(rows, kind="user"):
        return control.attempt(f"{kind} import -", rows)

    stray = imported('id,address\n"Big" Al,10.45.0.2\nbob,10.45.0.3\n"carol",10.45.0.4\n')
    assert stray.returncode == 1 and "row 2: a cell goes on after its closing quote" in stray.stderr
    fine = imported('id,,address\n5" hose,x,10.45.0.2\n"a ""b""",,10.45.0.2\n')
    assert fine.stdout == "imported 2 users\n"
    assert "rows 2 and 3 both have the address 10.45.0.2" in fine.stderr and "column 2 has no heading" in fine.stderr
    imported('name,password,service id\nann," pass ",sip:a@b\n', "account")
    from_sheet = control.ctl("export")
    control.ctl("account add ann --password-stdin --service-id sip:a@b", " pass ")
    assert control.ctl("export") == from_sheet

    for line, cause in (
        ("user add \u201cBig Al\u201d --address 10.45.0.5", "curly quote"),
        ("user add al\u200bice --address 10.45.0.5", "invisible character U+200B"),
        ("group add Zoe\u0308 --address 239.1.0.5", "write it composed, as in 'Zo\u00eb'"),
        ("set sgi.interface eth1", "configuration file"),
        ("stauts", "did you mean status?"),
    ):
        assert cause in control.attempt("batch -", line).stderr

    control.batch('group add "sip:x$(id)`id`@t;\'" --address 239.1.0.1', "user add al --address 10.45.0.9 --priority")
    line = next(each for each in control.ctl("export").splitlines() if each.startswith("group add"))
    assert run("sh", "-c", f'set -- {line}; printf %s "$3"') == "sip:x$(id)`id`@t;'"
    again = control.attempt("--json user add al --address 10.45.0.8")
    assert again.stdout == "true\n" and "replaced al, who lost its emergency, the address 10.45.0.9" in again.stderr

    control.configure({"sip": {"realm": "other.example", "listen": ["127.0.0.1:5060"]}})
    control.ctl("reload")
    assert "is for the realm iops.example" in control.attempt("batch -", from_sheet).stderr
    assert "1 accounts cannot log in" in control.attempt("status").stdout

    for words, has_files in (("explain", False), ("attach", False), ("batch", True), ("doctor --config", True)):
        asked = subprocess.run([BUILD / "iopsctl", "__completes_files", *words.split(), ""])
        assert (asked.returncode == 0) == has_files


def test_huge_files_are_refused_before_they_are_read(control, folder):
    def capped():
        resource.setrlimit(resource.RLIMIT_AS, (400 << 20, 400 << 20))

    huge = folder / "huge"
    for start, line, cause in (
        (b"", "batch", "the line is over"),
        ("user add".encode("utf-16"), "batch", "over the limit"),
        (b"id,address", "user import", "over the limit"),
    ):
        huge.write_bytes(start)
        os.truncate(huge, 3 << 30)
        done = subprocess.run(control.command(f"{line} {huge}"), capture_output=True, text=True, preexec_fn=capped)
        assert done.returncode == 1 and cause in done.stderr


def test_q_leaves_top(memif):
    screen, terminal = pty.openpty()
    with subprocess.Popen(memif().forwarder.command("top"), stdin=terminal, stdout=terminal) as top:
        try:
            wait_for(lambda: select.select([screen], [], [], 1)[0] and b"q ends it" in os.read(screen, 65536), "top")
            os.write(screen, b"q")
            assert top.wait(10) == 0
        finally:
            top.kill()
            os.close(screen)
            os.close(terminal)

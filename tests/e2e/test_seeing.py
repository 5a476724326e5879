"""What an operator can see: explain, counters, top, trace, capture, events, metrics and doctor."""

import json
import subprocess
import time

import pytest

from lab.netns import run
from rigs import ALICE, BOB, CAROL, FIRE, GATEWAY_MAC, inbound, tshark

pytestmark = pytest.mark.sanitized
STRANGER = "10.45.9.9"


def watching(forwarder, line):
    process = subprocess.Popen(forwarder.command(line), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert "Ctrl-C ends it" in process.stderr.readline()
    return process


def test_explain_agrees_with_what_happens_and_leaves_no_trace(memif):
    rig = memif()
    forwarder = rig.forwarder
    forwarder.batch(
        "bearer add cell --to 10.201.0.9:5000",
        f"group add fire --address {FIRE} --bearer cell",
        "user listening carol cell on",
        "user priority carol imminent-peril",
    )
    assert forwarder.ctl(f"explain {ALICE} {FIRE}").splitlines() == [
        "forwarded as a group call, in class imminent-peril: 1 unicast and 1 bearer copies",
        f"  10.200.0.2 > 10.201.0.9:5000 (tunnel), DSCP 46, by sgi to {GATEWAY_MAC}",
        f"  {ALICE} > {BOB}, DSCP 46, by sgi to {GATEWAY_MAC}, for bob",
        f"from {ALICE} (alice) to {FIRE} (fire)",
    ]
    assert forwarder.ctl("explain alice fire") == forwarder.ctl(f"explain {ALICE} {FIRE}")
    assert forwarder.json(f"explain {ALICE} {BOB}")["class"] == "normal"
    assert forwarder.ctl(f"explain {ALICE} {BOB} --ttl 1").startswith("dropped as ttl_expired")
    assert forwarder.ctl(f"explain {ALICE} {STRANGER}").startswith("dropped as unknown_destination")
    assert rig.collect(0) == [] and forwarder.json("stats")["received"] == 0 and forwarder.drops() == {}
    assert len(rig.exchange(inbound(ALICE, FIRE), 3)) == 3  # the copies, and a Map


def test_users_and_groups_have_counters_that_a_newcomer_does_not_inherit(memif):
    rig = memif()
    for frame in [inbound(ALICE, BOB)] * 20 + [inbound(ALICE, FIRE)] * 3:
        rig.send(frame)
    rig.collect(26)
    assert rig.forwarder.json("user show alice")["counters"] == {"sent": 23, "received": 0}
    assert rig.forwarder.json("user show bob")["counters"] == {"sent": 0, "received": 20}
    assert rig.forwarder.json("group show fire")["counters"] == {"packets": 3, "copies": 6}
    rig.forwarder.batch("user remove bob", "user add dave --address 10.45.0.9")
    assert rig.forwarder.json("user show dave")["counters"] == {"sent": 0, "received": 0}


def test_top_shows_rates_groups_and_priority(memif):
    rig = memif()
    rig.forwarder.ctl("user priority carol emergency")
    frames = [inbound(ALICE, FIRE), inbound(STRANGER, BOB)]
    with subprocess.Popen(rig.forwarder.command("top"), stdout=subprocess.PIPE, text=True) as top:
        while top.poll() is None:
            rig.send(frames[0])
            rig.send(frames[1])
            rig.receive(0)
            time.sleep(0.01)
        rows = {line.split()[0]: line.split()[1:] for line in top.stdout if line.strip()}
    assert int(rows["emergency"][0]) > 0 and int(rows["unknown_source"][0]) > 0 and rows["normal"][0] == "0"
    assert rows["fire"][0] == FIRE and int(rows["fire"][2]) > int(rows["fire"][1])
    assert rows["carol"][0] == "emergency"


def test_trace_and_capture_show_dropped_packets_with_their_reason(memif, folder):
    rig = memif()

    def play(process):
        for frame in (inbound(CAROL, ALICE), inbound(ALICE, BOB), inbound(STRANGER, BOB)):
            rig.exchange(frame, 0)
        return process.communicate(timeout=20)[0].splitlines()

    trace = watching(rig.forwarder, "trace --count 4 dst host bob")
    assert "one runs at a time" in rig.forwarder.attempt("trace").stderr
    lines = play(trace)
    assert [line.split()[2] for line in lines] == ["received", "sent", "received", "dropped"]
    assert " alice > bob, " in lines[0]
    assert lines[3].endswith(f"? > bob, {STRANGER}:40000 > {BOB}:40000 UDP dscp 0 ttl 64, 47 bytes: unknown_source")

    play(watching(rig.forwarder, f"capture {folder}/x.pcapng --count 4 dst host {BOB}"))
    assert tshark(
        folder / "x.pcapng",
        "-T",
        "fields",
        "-eframe.interface_name",
        "-eip.ttl",
        "-eudp.checksum.status",
        "-eframe.comment",
    ) == ["sgi\t64\t1\t", "sgi\t63\t1\t", "sgi\t64\t1\t", "sgi\t64\t1\tdropped: unknown_source"]
    named = run("tshark", "-r", folder / "x.pcapng", "-N", "n", "-T", "fields", "-eip.dst_host")
    assert named.split() == ["bob"] * 4
    assert "names no user or group" in rig.forwarder.attempt("trace host nobody").stderr
    assert "the filter 'nonsense here' is wrong" in rig.forwarder.attempt("trace nonsense here").stderr


def test_events_and_the_log_tell_of_discovery_priority_and_expiry(control):
    with subprocess.Popen(control.command("--json events --seconds 30"), stdout=subprocess.PIPE, text=True) as stream:
        time.sleep(1)
        control.batch("user add brief --address 10.45.0.2 --expires 1", "user priority brief emergency")
        events = [json.loads(stream.stdout.readline()) for _ in range(4)]
        stream.terminate()
    assert [(each["event"], each.get("priority")) for each in events] == [
        ("discovered", None),
        ("priority", "emergency"),
        ("expired", None),
        ("priority", "normal"),
    ]
    assert "priority of brief: normal -> emergency" in control.log("control")
    assert control.json("user list") == []


def test_metrics_pass_promtool_and_listen_on_loopback(memif):
    rig = memif()
    rig.exchange(inbound(STRANGER, BOB), 0)
    host = rig.forwarder.host
    assert [line.split()[3] for line in host.run("ss", "-Htln").splitlines()] == ["127.0.0.1:9464"]
    page = host.run("curl", "--noproxy", "*", "-sSf", "http://127.0.0.1:9464/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
    for line in (
        'iops_drops_total{reason="unknown_source"} 1',
        "iops_users 3",
        "iops_forwarding 1",
        'iops_port_nic_drops_total{port="sgi"} 0',
        'iops_stage_cycles_total{stage="classify"} ',
    ):
        assert "\n" + line in page


def findings(forwarder, *levels):
    done = forwarder.attempt(f"--json doctor --config {forwarder.config}")
    found = json.loads(done.stdout)
    assert done.returncode == any(each["level"] == "problem" for each in found)
    return {each["check"]: each for each in found if each["level"] in levels}


def test_doctor_prints_commands_that_mend_its_findings(veth):
    rig = veth()
    assert findings(rig.forwarder, "problem") == {}
    rig.gateway.run("ethtool", "-K", "eth1", "tx", "on")
    rig.box.sysctl("net/ipv4/conf/all/rp_filter", 1)
    found = findings(rig.forwarder, "problem", "advice")
    assert "ping works and calls do not" in found["offload"]["finding"]
    for check in ("offload", "rp_filter"):
        rig.box.run("sh", "-c", found[check]["fix"])
    assert {"offload", "rp_filter", "gateway", "daemons"} <= set(findings(rig.forwarder, "ok"))


def test_doctor_finds_what_would_stop_a_start(veth):
    rig = veth(
        start=False,
        tables={
            "sgi": {"gateways": ["10.200.0.9"]},
            "dataplane": {"cores": [999]},
            "mb2u": {"device": "0000:ff:1f.7", "gateway_mac": GATEWAY_MAC},
        },
    )
    assert set(findings(rig.forwarder, "problem")) - {"hugepages"} == {"gateway", "cores", "driver"}
    rig.forwarder.config.write_text("nonsense = 1")
    assert "iops.toml:1" in findings(rig.forwarder, "problem")["configuration"]["finding"]

"""An emergency meets no queue that does not keep room for it: the receive ring, a slow link, the commands, the disk."""

import signal
import socket
import subprocess
import time
from collections import Counter
from contextlib import contextmanager

import pytest
from lab.netns import LabError, connect, run, wait_for
from lab.phone import Phone, discovery, uri
from rigs import ALICE, BOB, CAROL, CREW, FIRE, GATEWAY_MAC, inbound, mounted, outbound, unaccounted
from tuns import CREW as TUN_CREW
from tuns import ALICE6, BOB6, FIRE6, voice

pytestmark = pytest.mark.sanitized
DAVE, ERIN = "10.45.0.8", "10.45.0.9"


@contextmanager
def stopped(forwarder):
    forwarder.daemons["dataplane"].send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        forwarder.daemons["dataplane"].send_signal(signal.SIGCONT)


def heard_while_stopped(forwarder, tun, calls):
    """How many of each call's 200 packets come back, when they lie among 20,000 normal ones."""
    normal, marked = bytes(voice(DAVE, ERIN)), [bytes(voice(*call, b"call %d" % n)) for n, call in enumerate(calls)]
    with stopped(forwarder):
        for _ in range(200):
            for packet in [normal] * 100 + marked:
                tun.send(packet)
    wait_for(lambda: unaccounted(stats := forwarder.json("stats")) == 0 == stats["queued"], "the backlog")
    heard = Counter(packet[-1] for packet in tun.receive_raw() if b"call" in packet)
    return [heard[ord(str(number))] for number in range(len(calls))]


def test_a_stopped_worker_loses_nothing_from_to_or_in_the_group_of_a_raised_user(core, new_tun, on_core_host):
    tun = new_tun(core).start()
    core.ip("link set ogstun txqueuelen 30000")
    pools = {"ue_pools": ["10.45.0.0/16", "fd00:45::/48"], "application_pools": ["10.145.0.0/16", "fd00:145::/48"]}
    forwarder = on_core_host(pools, max_age={"normal": "off"})
    forwarder.batch(*TUN_CREW, *(f"user add {each} --address {each}" for each in (DAVE, ERIN)))
    forwarder.wait_until_ready()
    other6 = "fd00:45:0:2::77"
    calls = [
        (ALICE, BOB),
        (BOB, ALICE),
        (BOB, FIRE),
        (BOB, "10.145.0.2"),
        (other6, BOB6),
        (BOB6, ALICE6),
        (BOB6, FIRE6),
    ]

    forwarder.ctl("user priority alice emergency")
    assert forwarder.status()["dataplane"]["protection"] == {"kind": "early_drop", "rules": 6, "refused": 0, "why": ""}
    assert heard_while_stopped(forwarder, tun, calls) == [200] * 7
    stats = forwarder.json("stats")
    assert stats["drops"]["ring_reserved"] > 17000 and stats["ports"]["sgi"]["nic_drops"] == 0
    assert stats["classes"]["emergency"]["dropped"] == 0

    forwarder.ctl("user priority alice normal")
    wait_for(lambda: forwarder.status()["dataplane"]["protection"]["rules"] == 0, "the rules to go")
    assert max(heard_while_stopped(forwarder, tun, calls)) < 25


def test_a_flood_in_imminent_peril_leaves_room_for_an_emergency(core, new_tun, on_core_host):
    tun = new_tun(core).start()
    core.ip("link set ogstun txqueuelen 30000")
    forwarder = on_core_host()
    forwarder.batch(*TUN_CREW, *(f"user add {each} --address {each}" for each in (DAVE, ERIN)))
    tun.wait_for_calls()
    forwarder.batch(f"user priority {DAVE} imminent-peril", "user priority alice emergency")
    assert heard_while_stopped(forwarder, tun, [(ALICE, BOB)]) == [200]
    assert forwarder.json("stats")["classes"]["imminent_peril"]["dropped"] > 16000


@pytest.mark.parametrize("port", [{"interface": "mb2u"}, {"device": "net_af_packet0,iface=mb2u"}])
def test_a_bearer_link_that_takes_nothing_holds_up_no_call(veth, new_host, port):
    """Its frames wait in a switch's queue, and count against the sending socket until they leave that."""
    mb2u = {**port, "gateway_mac": GATEWAY_MAC, **({"addresses": ["10.201.0.2/24"]} if "device" in port else {})}
    rig, switch = veth(start=False, tables={"mb2u": mb2u}), new_host()
    connect(rig.box, "mb2u", switch, "in")
    rig.box.add_addresses("mb2u", "10.201.0.2/24")
    switch.ip("link add out type veth peer name far", "link set far up", "link set out up")
    switch.run(*"tc qdisc add dev in ingress".split())
    switch.run(*"tc filter add dev in ingress u32 match u32 0 0 action mirred egress redirect dev out".split())
    switch.run(*"tc qdisc add dev out root tbf rate 1kbit burst 2000 limit 10000000".split())
    rig.forwarder.start().batch(
        *CREW,
        "bearer add cell --to 10.201.0.9:5000",
        f"group add fire --address {FIRE} --bearer cell --delivery bearer",
        f"user add dave --address {DAVE} --priority",
        f"user add erin --address {ERIN}",
    )
    talk = inbound(ALICE, FIRE, bytes(1000))
    for _ in range(20):
        for _ in range(200):
            rig.send(talk)
        assert rig.exchange(inbound(DAVE, ERIN)) == [outbound(DAVE, ERIN, dscp=46)]
    assert rig.forwarder.json("stats")["ports"]["mb2u"]["ring_full"] > 0

    switch.run(*"tc qdisc delete dev out root".split())
    wait_for(lambda: rig.forwarder.json("stats")["queued"] == 0, "the backlog to leave")
    sent = rig.forwarder.json("stats")["ports"]["mb2u"]["sent"]
    rig.send(talk)
    wait_for(lambda: rig.forwarder.json("stats")["ports"]["mb2u"]["sent"] > sent, "the bearer to work again")
    assert unaccounted(rig.forwarder.json("stats")) == 0


def test_a_full_disk_never_refuses_an_emergency(memif, folder):
    with mounted(folder / "state", "-t", "tmpfs", "-o", "size=1m", "tmpfs"):
        rig = memif(sip={"listen": ["127.0.0.1:5060"]})
        forwarder, phone = rig.forwarder, Phone(rig.forwarder.host, "dave")
        forwarder.ctl(f"account add dave --password-stdin --service-id {uri('dave')} --allow-priority", "secret-dave")
        forwarder.stop("control")  # which empties the store's log, so that every change needs more room
        forwarder.start("control")
        with pytest.raises(OSError):
            (folder / "state/filler").write_bytes(bytes(1 << 20))

        raised = forwarder.attempt("user priority alice emergency")
        assert raised.returncode == 0 and "in force, but not stored" in raised.stderr and "full" in raised.stderr
        assert forwarder.json("user priority carol imminent-peril")["stored"] is False
        answer = phone.publish(discovery("dave", DAVE, "<priority>emergency</priority>"))
        assert answer.status == 200 and "not stored" in answer.headers["Warning"]
        for source in (ALICE, CAROL, DAVE):
            assert rig.exchange(inbound(source, BOB)) == [outbound(source, BOB, dscp=46)]
        assert "in force but not stored" in forwarder.ctl("status")
        with pytest.raises(LabError, match="Nothing was changed"):
            forwarder.ctl("user remove bob")

        (folder / "state/filler").unlink()
        wait_for(lambda: "not stored" not in forwarder.ctl("status"), "the store to catch up")
        forwarder.kill("control")
        assert forwarder.start("control").status()["control"]["raised"] == 3
        forwarder.stop("control")


def test_a_disk_that_hangs_holds_up_no_emergency(memif, folder):
    run("mkfs.ext4", "-q", folder / "disk", "32M")
    with mounted(folder / "state", "-o", "loop", folder / "disk"):
        rig = memif()
        run("fsfreeze", "--freeze", folder / "state")
        try:
            ordinary = subprocess.Popen(rig.forwarder.command(f"user add dave --address {DAVE}"))
            time.sleep(0.3)
            assert ordinary.poll() is None
            assert "the disk is slow" in rig.forwarder.json("user priority alice emergency")["warning"]
            assert rig.exchange(inbound(ALICE, BOB)) == [outbound(ALICE, BOB, dscp=46)]
        finally:
            run("fsfreeze", "--unfreeze", folder / "state")
        assert ordinary.wait(20) == 0
        rig.forwarder.stop("control")
        assert rig.forwarder.start("control").json("user show alice")["priority"] == "emergency"
        assert rig.forwarder.json("user show dave")["addresses"] == [DAVE]
        rig.forwarder.stop("control")


def test_a_large_import_lets_emergencies_by_and_is_still_all_or_nothing(new_forwarder, folder):
    forwarder = new_forwarder({"sgi": {"ue_pools": ["10.44.0.0/15"]}}).start("control")
    forwarder.batch(f"group add fire --address {FIRE}", f"user add alice --address {ALICE}")
    rows = [f"u{n},10.44.{n >> 8}.{n & 255}," for n in range(1, 40_000)] + [f"alice,{BOB},fire"]
    roster = folder / "roster.csv"
    roster.write_text("\n".join(["id,address,groups", *rows, "last,10.99.0.1,"]))
    with pytest.raises(LabError, match="row 40002: 10.99.0.1 is in no UE pool"):
        forwarder.ctl(f"user import {roster}")
    assert forwarder.status()["control"]["users"] == 1

    roster.write_text("\n".join(["id,address,groups", *rows]))
    importer = subprocess.Popen(forwarder.command(f"user import {roster}"), stderr=subprocess.DEVNULL)
    with forwarder.connect() as connection:
        wait_for(lambda: connection.call("status")["control"]["users"] > 1, "the import to begin", 120)
        answer = connection.call("user.priority", id="alice", priority="emergency")
    assert answer is True or "behind an import" in answer["warning"]
    assert importer.wait(120) == 0
    forwarder.kill("control")
    alice = forwarder.start("control").json("user show alice")
    assert (alice["priority"], alice["groups"]) == ("emergency", ["fire"])
    assert forwarder.status()["control"]["users"] == 40_000


def test_a_clients_own_commands_keep_their_order(control):
    call = '{"jsonrpc":"2.0","id":1,"method":"%s","params":{"id":"u%d",%s}}\n'
    lines = (
        call % ("user.add", n, f'"addresses":["10.45.1.{n}"]') + call % ("user.priority", n, '"priority":"emergency"')
        for n in range(100)
    )
    with control.connect() as connection:
        connection.sendall("".join(lines).encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.makefile().read().count('"result":true') == 200

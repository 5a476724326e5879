"""Crashes, power cuts, full disks and stuck workers, with numbered packets flowing.

IOPS_SOAK=1, as tools/soak sets it, makes the first and the last of these much longer.
"""

import ctypes
import os
import random
import shutil
import socket
import sqlite3
import subprocess
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from lab.forwarder import BUILD
from lab.netns import LabError, run, wait_for
from memif import Memif
from rigs import ALICE, BOB, CAROL, FIRE, inbound, mounted, number_of, numbered, outbound, unaccounted

SOAK = "IOPS_SOAK" in os.environ
LONGEST_FLOW_SECONDS = 1800


@contextmanager
def lossless_flow(rig):
    """Group packets flow all through the block, and bob must get every one, in order."""
    talk, done, sent, heard = inbound(ALICE, FIRE), threading.Event(), [], []

    def note(frames):
        heard.extend(number_of(frame) for frame in frames if frame[30:34] == socket.inet_aton(BOB))

    def flow():
        while not done.wait(0.001) and len(sent) < LONGEST_FLOW_SECONDS * 1000:
            rig.send(numbered(talk, len(sent)))
            sent.append(len(sent))
            note(rig.receive(0))

    thread = threading.Thread(target=flow)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    wait_for(lambda: note(rig.receive(0.01)) or len(heard) >= len(sent), "the last packets")
    assert sent and heard == sent


def churn(forwarder, group):
    """A stream of changes, to be killed or waited for."""
    lines = "".join(
        f"user add u{n} --address 10.45.1.{n} --group {group}\nuser priority u{n} emergency\n" for n in range(5)
    )
    lines += "".join(f"user remove u{n}\n" for n in range(5))
    path = forwarder.folder / "churn.txt"
    path.write_text((lines + "get sgi.rate\n") * 300)  # the `get` makes each round a commit of its own
    return subprocess.Popen(forwarder.command(f"batch {path}"), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def refusal_to_start(forwarder, daemon):
    with forwarder.host.entered():
        done = subprocess.run(
            [BUILD / f"iops-{daemon}", "--config", forwarder.config], capture_output=True, text=True, timeout=60
        )
    assert done.returncode == 1
    return done.stderr


def test_killing_control_at_any_moment_loses_no_packet_and_no_acknowledged_change(memif):
    rig = memif(max_age={"normal": "off"})
    forwarder, chance = rig.forwarder, random.Random(5)
    with lossless_flow(rig):
        for number in range(200 if SOAK else 20):
            with churn(forwarder, "fire"):
                forwarder.ctl(f"user add kept{number} --address 10.45.2.{number}")
                time.sleep(chance.random() / 20)
                forwarder.kill("control")
            if number % 4 == 0:  # and while it starts
                forwarder.launch("control")
                time.sleep(chance.random() / 50)
                forwarder.kill("control")
            forwarder.start("control")
    assert sum(user["id"].startswith("kept") for user in forwarder.json("user list")) == number + 1
    assert forwarder.drops() == {}


@pytest.mark.sanitized
def test_killed_dataplane_leaves_the_host_reachable_and_comes_back_with_the_changes(veth):
    rig = veth()
    for number in range(3):
        rig.forwarder.kill("dataplane")
        if number == 0:
            rig.gateway.run("ping", "-c1", "-W5", "10.200.0.2")
        rig.forwarder.batch(
            f"user add dave --address 10.45.0.{50 + number}",
            f"set dscp.emergency {number}",
            "user priority dave emergency",
        )
        if number == 2:  # and with no pause at all, while the kernel still holds its queue
            rig.forwarder.start("dataplane").kill("dataplane")
        rig.forwarder.launch("dataplane")
        rig.wait_until_forwarding()
        dave = f"10.45.0.{50 + number}"
        assert rig.exchange(inbound(dave, BOB)) == [outbound(dave, BOB, dscp=number)]


def test_dataplane_restarts_without_control_past_its_stale_sockets(memif):
    rig = memif()
    rig.forwarder.ctl("set dscp.normal 10")
    rig.forwarder.kill("control")
    rig.forwarder.kill("dataplane")
    (rig.forwarder.folder / "dataplane.log").unlink()
    rig.forwarder.launch("dataplane")
    wait_for(lambda: "forwarding with" in rig.forwarder.log("dataplane"), "the data plane")
    rig.link = Memif(rig.path)
    assert rig.exchange(inbound(ALICE, BOB)) == [outbound(ALICE, BOB, dscp=10)]


def test_a_power_cut_keeps_every_acknowledged_change(memif, folder):
    """A copy of the disk's image holds only what had been written through to it."""
    run("mkfs.ext4", "-q", folder / "disk", "32M")
    with mounted(folder / "state", "-o", "loop,commit=600", folder / "disk"):
        rig = memif()
        with lossless_flow(rig):
            rig.forwarder.batch("set dscp.emergency 44", "user priority carol emergency", "user priority carol normal")
            rig.forwarder.ctl("user add dave --address 10.45.0.9 --priority")
        shutil.copy(folder / "disk", folder / "after the cut")
        for daemon in ("control", "dataplane"):
            rig.forwarder.kill(daemon)
    shutil.rmtree(folder / "run")
    with mounted(folder / "state", "-o", "loop", folder / "after the cut"):
        rig.forwarder.start()
        rig.link = Memif(rig.path)
        rig.assert_forwards()
        assert rig.exchange(inbound("10.45.0.9", CAROL)) == [outbound("10.45.0.9", CAROL, dscp=44)]


@pytest.mark.sanitized
def test_a_full_disk_refuses_changes_and_forwarding_goes_on(memif, folder):
    with mounted(folder / "state", "-t", "tmpfs", "-o", "size=1m", "tmpfs"):
        rig = memif(max_age={"normal": "off"})
        with pytest.raises(OSError):
            (folder / "state/filler").write_bytes(bytes(1 << 20))
        with lossless_flow(rig):
            with pytest.raises(LabError, match="disk is full. Nothing was changed"):
                rig.forwarder.ctl("user remove bob")
            assert len(rig.forwarder.json("user list")) == 3
            (folder / "state/filler").unlink()
            rig.forwarder.ctl("user remove carol")
        rig.forwarder.stop("control")
        assert [user["id"] for user in rig.forwarder.start("control").json("user list")] == ["alice", "bob"]


def from_a_later_release(path):
    with closing(sqlite3.connect(path)) as store:
        store.execute("PRAGMA user_version = 2")
    return path.read_bytes()


@pytest.mark.sanitized
@pytest.mark.parametrize(
    "damage, complaint",
    [
        (lambda path: b"", "is damaged"),
        (lambda path: b"junk" * 5000, "is damaged"),
        (lambda path: path.read_bytes()[:4096], "is damaged"),
        (lambda path: path.read_bytes().replace(b"10.45.0.3", b"10.45.0.7"), "fails its checksum"),
        (from_a_later_release, "has format version 2"),
    ],
)
def test_a_damaged_store_is_named_and_untouched_and_forwarding_goes_on(memif, folder, damage, complaint):
    rig = memif(max_age={"normal": "off"})
    store = folder / "state/state.db"
    with lossless_flow(rig):
        rig.forwarder.stop("control")
        damaged = damage(store)
        store.write_bytes(damaged)
        assert complaint in refusal_to_start(rig.forwarder, "control")
    assert store.read_bytes() == damaged


@pytest.mark.sanitized
def test_a_second_instance_is_refused_and_harms_nothing(memif):
    rig = memif(max_age={"normal": "off"})
    with lossless_flow(rig):
        for daemon in ("control", "dataplane"):
            assert f"another iops-{daemon} is already running" in refusal_to_start(rig.forwarder, daemon)
    rig.forwarder.ctl("status")


@pytest.mark.sanitized
@pytest.mark.parametrize("change", ["version", "size"])
def test_a_table_of_another_version_or_size_is_rebuilt_under_traffic(memif, folder, change):
    rig = memif(max_age={"normal": "off"})
    with lossless_flow(rig):
        rig.forwarder.stop("control")
        if change == "size":
            rig.forwarder.configure({**rig.forwarder.tables, "dataplane": {"max_users": 100}})
        else:
            with open(folder / "run/table", "r+b") as table:
                os.pwrite(table.fileno(), b"\x63", 8)
        rig.forwarder.start("control").ctl("user add dave --address 10.45.0.9")
    assert "building a new table" in rig.forwarder.log("control")
    assert rig.exchange(inbound("10.45.0.9", BOB)) == [outbound("10.45.0.9", BOB)]


def test_a_stuck_worker_starves_the_watchdog(veth, folder):
    rig = veth(start=False)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        systemd.settimeout(10)
        rig.forwarder.launch("dataplane", env={"NOTIFY_SOCKET": str(folder / "notify")})
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        rig.forwarder.start("control")
        tasks = Path(f"/proc/{rig.forwarder.daemons['dataplane'].pid}/task").iterdir()
        [worker] = [int(task.name) for task in tasks if (task / "comm").read_text().startswith("iops-worker")]

        ptrace, seize, interrupt, detach = ctypes.CDLL(None).ptrace, 0x4206, 0x4207, 17
        assert ptrace(seize, worker, None, None) == ptrace(interrupt, worker, None, None) == 0
        try:
            wait_for(lambda: "a worker is stuck" in rig.forwarder.attempt("status").stdout, "the complaint")
            systemd.settimeout(1)
            with pytest.raises(TimeoutError):
                for _ in range(200):
                    systemd.recv(99)
        finally:
            ptrace(detach, worker, None, None)
        systemd.settimeout(10)
        assert systemd.recv(99) == b"WATCHDOG=1"


def test_overload_and_churn_leave_buffers_memory_and_counters_as_they_were(memif):
    rig = memif(sgi={"rate": "20mbit"})
    forwarder = rig.forwarder
    forwarder.batch(
        "group add crowd --address 239.2.0.1",
        "user priority carol emergency",
        *(f"user add c{n} --address 10.45.3.{n} --group crowd" for n in range(250)),
    )
    flood, urgent = [inbound(f"10.45.3.{n}", "239.2.0.1") for n in range(250)], inbound(CAROL, BOB)
    answer = outbound(CAROL, BOB, dscp=46)

    def storm(seconds):
        sent = heard = 0
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            with churn(forwarder, "fire") as changes:
                while changes.poll() is None:
                    for frame in [urgent, *flood]:
                        rig.send(frame)
                    sent += 1
                    heard += rig.receive(0.005).count(answer)
            assert changes.returncode == 0
        while forwarder.json("stats")["queued"]:
            heard += rig.receive(0.01).count(answer)
        assert heard + rig.collect(0).count(answer) == sent
        return sent * 251

    def private_megabytes():
        texts = [Path(f"/proc/{process.pid}/status").read_text() for process in forwarder.daemons.values()]
        return [int(text.split("RssAnon:")[1].split()[0]) / 1024 for text in texts]

    buffers = forwarder.json("stats")["ports"]["sgi"]["buffers_in_use"]
    offered = storm(2)
    memory = private_megabytes()
    offered += storm(600 if SOAK else 4)
    stats = forwarder.json("stats")
    print(f"{offered} packets, drops {forwarder.drops()}, memory {memory} MB, then {private_megabytes()} MB")
    assert (stats["received"], unaccounted(stats), stats["ports"]["sgi"]["buffers_in_use"]) == (offered, 0, buffers)
    assert stats["drops"]["queue_full"] > 0 and stats["classes"]["emergency"]["dropped"] == 0
    control, dataplane = private_megabytes()
    assert dataplane == pytest.approx(memory[1], abs=2)
    assert control < memory[0] + 10  # what waits for the incident log comes and goes

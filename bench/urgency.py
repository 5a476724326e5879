"""How long a change of priority takes to be acknowledged, and so in force, while iops-control is as busy as it gets."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from statistics import median
from typing import Any

from contestants import Memif, Result
from lab import sipp
from lab.forwarder import Forwarder, Tables
from lab.netns import LabError, Namespace
from lab.phone import Phone, discovery, uri
from workload import Workload

SERVER = "127.0.0.1:5060"


@contextmanager
def site(host: Namespace) -> Iterator[Forwarder]:
    with tempfile.TemporaryDirectory(prefix="urgency-", dir="/var/tmp") as folder:  # on a disk
        sgi = {**Memif(host, Path(folder)).port, "gateway_mac": Workload.gateway_mac, "ue_pools": [sipp.POOL]}
        tables: Tables = {"dataplane": {"max_users": 1_100_000}, "sgi": sgi, "sip": {"listen": [SERVER]}}
        forwarder = Forwarder(host, Path(folder), tables).start()
        forwarder.ctl(
            f"account add caller --password-stdin --service-id {uri('caller')} --allow-priority", "secret-caller"
        )
        forwarder.ctl("user add sip:other@iops.example --address 10.127.0.2")
        yield forwarder
        forwarder.stop()


def while_running(forwarder: Forwarder, work: list[str]) -> Result:
    """One user is raised and lowered over the socket, and another over SIP."""
    phone, connection = Phone(forwarder.host, "caller"), forwarder.connect()

    def by_sip(priority: str) -> None:
        state = f"<priority>{priority}</priority>" if priority != "normal" else ""
        if phone.publish(discovery("caller", "10.127.0.1", state)).status != 200:
            raise LabError("a change of priority was refused")

    ways: dict[str, Callable[[str], Any]] = {
        "socket": lambda priority: connection.call("user.priority", id="sip:other@iops.example", priority=priority),
        "sip": by_sip,
    }
    by_sip("normal")
    times: dict[str, list[float]] = {way: [] for way in ways}
    start, busy = time.monotonic(), forwarder.host.start(*work, log=forwarder.folder / "work.log")
    for priority in cycle(("emergency", "normal")):
        if busy.poll() is not None:
            break
        for way, change in ways.items():
            asked = time.monotonic()
            change(priority)
            times[way].append((time.monotonic() - asked) * 1000)
            time.sleep(0.02)
    connection.close()
    if busy.returncode != 0:
        raise LabError((forwarder.folder / "work.log").read_text()[-2000:])
    picks: dict[str, Callable[[list[float]], float]] = {"median": median, "worst": max}
    figures = {f"{way}_{name}_ms": pick(times[way]) for way in ways for name, pick in picks.items()}
    return {"seconds": time.monotonic() - start, "changes": sum(map(len, times.values())), **figures}


def during_import(host: Namespace, users: int = 1_000_000) -> Result:
    with site(host) as forwarder:
        roster, workload = forwarder.folder / "roster.csv", Workload()
        roster.write_text("id,address\n" + "".join(f"sip:user{n}@bench,{workload.user(n)}\n" for n in range(users)))
        return while_running(forwarder, forwarder.command(f"user import {roster}"))


def during_storm(host: Namespace, handsets: int = 20_000) -> Result:
    with site(host) as forwarder:
        sipp.enrol(forwarder, handsets)
        return while_running(forwarder, sipp.command(forwarder, handsets, SERVER))

"""What a call loses when a box fails, is restarted or is reloaded, and how closely a standby follows."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from lab.forwarder import Forwarder
from lab.netns import LabError, Namespace, wait_for
from lab.pair import PairSite, is_in_step, write_key
from lab.site import Site
from lab.voice import Voice, add_crew

AnySite = TypeVar("AnySite", bound=Site)
# What systemd adds between a crash and the next start: the unit's RestartSec, after its ExecStopPost.
RESTART_SECONDS = 0.02


@contextmanager
def running(site: AnySite) -> Iterator[AnySite]:
    try:
        site.build(["alice", "bob"], {"sip": {"listen": ["10.200.0.2:5060"]}})
        add_crew(site)
        yield site
    finally:
        site.close()


def measure(site: Site, name: str, rounds: int, event: Callable[[], object], after: Callable[[], object]) -> Any:
    gaps, lost, doubled = [], 0, 0
    for number in range(rounds):
        with Voice(site) as voice:
            voice.await_more()
            time.sleep(0.1 * number / rounds)  # so that it meets every phase of the voice and of VRRP
            event()
            if not voice.await_more(10):
                raise LabError(f"calls did not resume after: {name}")
            after()
        gaps.append(1000 * max(call.gap for call in voice.calls.values()))
        lost += sum(call.lost for call in voice.calls.values())
        doubled += sum(call.doubled for call in voice.calls.values())
    return {"event": name, "median_gap_ms": median(gaps), "worst_gap_ms": max(gaps), "lost": lost, "doubled": doubled}


def takeover(prefix: str, folder: Path, rounds: int) -> list[Any]:
    with running(PairSite(prefix, folder)) as site:

        def after(mend: Callable[[Forwarder], None]) -> Callable[[], None]:
            def mend_and_settle() -> None:
                mend(site.forwarder)
                site.settle()

            return mend_and_settle

        events: list[tuple[str, Callable[[], object], Callable[[], object]]] = [
            ("power lost", lambda: site.power_off(site.forwarder), after(site.power_on)),
            ("link lost", lambda: site.set_cable(site.forwarder, "down"), after(lambda box: site.set_cable(box, "up"))),
            ("switchover", site.switch_over, site.settle),
        ]
        return [measure(site, name, rounds, event, then) for name, event, then in events]


def one_box(prefix: str, folder: Path, rounds: int) -> list[Any]:
    with running(Site(prefix, folder)) as site:
        box = site.forwarder

        def reload() -> None:
            pools = box.tables["sgi"]["ue_pools"]
            pools = pools[:2] if len(pools) > 2 else [*pools, "10.46.0.0/16"]
            box.configure({**box.tables, "sgi": {**box.tables["sgi"], "ue_pools": pools}})
            box.ctl("reload")

        def crash() -> None:
            box.kill("dataplane")
            box.ctl("detach --orphans")
            time.sleep(RESTART_SECONDS)
            box.launch("dataplane", flags="--replace")

        events = {"reload": reload, "restart": box.replace_dataplane, "crash": crash}
        return [measure(site, name, rounds, event, box.wait_until_ready) for name, event in events.items()]


def following(host: Namespace, users: int, changes: int) -> dict[str, float]:
    with TemporaryDirectory(prefix="iops-bench-", dir="/var/tmp") as folder:  # both stores are on a real disk
        return follow(host, Path(folder), users, changes)


def follow(host: Namespace, folder: Path, users: int, changes: int) -> dict[str, float]:
    key = write_key(folder)
    active, standby = (
        Forwarder(
            host,
            folder / str(own),
            {
                "dataplane": {"max_users": 2 * users},
                "sgi": {"ue_pools": ["10.0.0.0/8"]},
                "metrics": {"listen": "off"},
                "standby": {"listen": f"127.0.0.1:{own}", "peer": f"127.0.0.1:{other}", "key_file": key},
            },
        )
        for own, other in ((9466, 9467), (9467, 9466))
    )
    active.start("control").ctl("role active")
    active.batch(*(f"group add g{n} --address {ip_address('239.1.0.1') + n}" for n in range(users // 100)))
    rows = (f"sip:u{n}@iops.example,{ip_address('10.1.0.0') + n},g{n // 100}" for n in range(users))
    active.ctl("user import -", "id,address,groups\n" + "\n".join(rows))
    catch_ups = []
    for _ in range(3):
        standby.stop()
        shutil.rmtree(standby.folder / "state", ignore_errors=True)
        start = time.monotonic()
        standby.start("control")
        wait_for(lambda: is_in_step(standby), "the standby", 120)
        catch_ups.append(time.monotonic() - start)
    time.sleep(2)
    delays = []
    with active.connect() as to_active, standby.connect() as to_standby:
        for number in range(changes):
            priority = "normal" if number % 2 else "emergency"
            to_active.call("user.priority", id="sip:u1@iops.example", priority=priority)
            start = time.monotonic()
            while to_standby.call("user.show", id="sip:u1@iops.example")["priority"] != priority:
                time.sleep(0.0002)
            delays.append(1000 * (time.monotonic() - start))
    active.stop()
    standby.stop()
    return {"worst_catch_up_s": max(catch_ups), "median_change_ms": median(delays), "worst_change_ms": max(delays)}

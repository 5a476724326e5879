"""Measures the whole forwarder beside testpmd on cores 0 and 1, and draws the chart for docs/performance.md."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median, quantiles
from typing import Any

from chart import draw
from contestants import Memif, Ours, Result, Testpmd, Veth
from continuity import following, one_box, takeover
from core_restart import core_restart
from lab.forwarder import BUILD
from lab.netns import Namespace, require_root
from storm import storm
from urgency import during_import, during_storm
from workers import Replay
from workload import Workload

CHANGES_A_SECOND = 50_000
SITE = Workload(users=9900, group_size=5, other_sizes=(20, 50, 200), bearer_every=3, private_share=0.5, data_share=0.2)


def probe_figures(trials: list[Result]) -> Result:
    return {
        "back": sum(each["probes_back"] for each in trials) / sum(each["probes"] for each in trials),
        **{key: median(each[key] for each in trials) for key in ("offered_mpps", "p50_us", "p99_us")},
    }


class Bench:
    def __init__(self, host: Namespace, folder: Path, rounds: int, seconds: float) -> None:
        self.host, self.folder, self.rounds, self.seconds = host, folder, rounds, seconds
        self.made = 0

    def place(self) -> Path:
        self.made += 1
        return self.folder / str(self.made)

    def ours(self, workload: Workload, kind: type[Memif] = Memif) -> Ours:
        return Ours(self.host, self.place(), workload, kind)

    def testpmd(self, beside: Ours, workload: Workload | None = None) -> Testpmd:
        frames = self.place() if workload else beside.forwarder.folder
        if workload:
            workload.write(frames)
        return Testpmd(self.host, self.place(), frames, beside.ctl("status")["dataplane"]["hugepages"], beside.kind)

    def race(self, first: Callable[[], Result], second: Callable[[], Result]) -> Result:
        """A shared machine's speed drifts within seconds, so the two take short turns, and each pair gives a ratio."""
        pairs = []
        for number in range(self.rounds):
            order = 1 if number % 2 else -1
            pairs.append([run()["out_mpps"] for run in (first, second)[::order]][::order])
        ratios = [a / b for a, b in pairs]
        return {
            "mpps": median(a for a, _ in pairs),
            "other_mpps": median(b for _, b in pairs),
            "ratio": median(ratios),
            "quartiles": quantiles(ratios, n=4)[::2],
        }

    def private(self, workload: Workload) -> Result:
        ours = self.ours(workload)
        limit = self.testpmd(ours)
        return self.race(lambda: ours.trial(self.seconds), lambda: limit.trial(self.seconds))

    def capacity(self, ours: Ours) -> float:
        """Packets a second that the forwarder can copy to a whole group."""
        copies = ours.workload.copies
        rate = 5e6 / copies
        while (
            sent := median(ours.trial(self.seconds, rate)["out_mpps"] for _ in range(3)) * 1e6 / copies
        ) > 0.8 * rate:
            rate *= 1.4
        return float(sent)

    def xdp(self, workload: Workload) -> list[Result]:
        """At twice what it can send, and flat out."""
        ours = self.ours(workload, Veth)
        limit = self.testpmd(ours, Workload())
        twice = 2e6 * median(limit.trial(self.seconds)["out_mpps"] for _ in range(3))
        rows = []
        for rate in (twice, 0):
            trials: list[Result] = []

            def probed() -> Result:
                trials.append(ours.trial(self.seconds, rate / workload.copies, 2000))
                return trials[-1]

            row = self.race(probed, lambda: limit.trial(self.seconds, rate, 2000))
            rows.append({"load": "twice" if rate else "flat out", **row, **probe_figures(trials)})
        return rows

    def workers(self) -> Result:
        two, one = Replay(self.host, self.place(), [0, 1]), Replay(self.host, self.place(), [1])
        return self.race(lambda: two.trial(self.seconds), lambda: one.trial(self.seconds))

    def group(self, workload: Workload) -> Result:
        ours = self.ours(workload)
        limit, rate = self.testpmd(ours, Workload()), 1.5 * self.capacity(ours)
        return self.race(lambda: ours.trial(self.seconds, rate), lambda: limit.trial(self.seconds))

    def families(self) -> Result:
        v6, v4 = self.ours(Workload(ipv6=True)), self.ours(Workload())
        return self.race(lambda: v6.trial(self.seconds), lambda: v4.trial(self.seconds))

    def overload(self, group_size: int) -> list[Result]:
        ours = self.ours(Workload(group_size=group_size))
        capacity = self.capacity(ours)
        points = []
        for load in (0.5, 1, 2, 5, 10):
            trials = [ours.trial(self.seconds, load * capacity, 2000) for _ in range(max(self.rounds // 3, 1))]
            points.append(
                {
                    "load": load,
                    "capacity_mpps": capacity * (group_size - 1) / 1e6,
                    "out_mpps": median(trial["out_mpps"] for trial in trials),
                    "emergency_drops": ours.ctl("stats")["classes"]["emergency"]["dropped"],
                    **probe_figures(trials),
                }
            )
        return points

    def churn(self) -> Result:
        """Users come and go while the forwarder runs flat out."""
        ours = self.ours(Workload())
        rates = []

        def with_changes(program: list[str]) -> Result:
            before, start = ours.ctl("status")["control"]["changes"], time.monotonic()
            writer = subprocess.Popen(
                [
                    "taskset",
                    "-c",
                    "0",
                    sys.executable,
                    str(Path(__file__).with_name("churn.py")),
                    str(CHANGES_A_SECOND),
                    *program,
                ],
                stdin=subprocess.PIPE,
            )
            result = ours.trial(4 * self.seconds)
            writer.communicate()
            rates.append((ours.ctl("status")["control"]["changes"] - before) / (time.monotonic() - start))
            return result

        # The changes cost the load generator its share of core 0. Making the same changes to an idle second instance
        # costs it as much, and so leaves only what they cost the worker.
        twin = self.ours(Workload())
        result = self.race(
            lambda: with_changes(ours.forwarder.command("batch -")),
            lambda: with_changes(twin.forwarder.command("batch -")),
        )
        return {**result, "changes_a_second": median(rate for rate in rates if rate)}

    def idle(self) -> Result:
        ours = self.ours(Workload())

        def busy_seconds() -> float:
            tasks = Path(f"/proc/{ours.process.pid}/task").iterdir()
            return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

        ours.trial(3, 1e-9)
        before, start = busy_seconds(), time.monotonic()
        ours.trial(self.rounds * self.seconds, 1e-9)
        share = (busy_seconds() - before) / (time.monotonic() - start)
        lone_packets = ours.trial(self.rounds * self.seconds, 1e-9, 21)
        return {"core_share": share, **{key: lone_packets[key] for key in ("p50_us", "p99_us")}}


CASES: dict[str, Callable[[Bench], Any]] = {
    "xdp-private": lambda bench: bench.xdp(Workload()),
    "xdp-group": lambda bench: bench.xdp(Workload(group_size=50)),
    "private": lambda bench: bench.private(Workload()),
    "million": lambda bench: bench.private(Workload(users=1_000_000)),
    "group": lambda bench: bench.group(Workload(group_size=50)),
    "bearer": lambda bench: bench.private(Workload(group_size=50, bearer_every=1)),
    "site": lambda bench: bench.group(SITE),
    "workers": Bench.workers,
    "ipv6": lambda bench: bench.private(Workload(ipv6=True)),
    "ipv6-to-ipv4": Bench.families,
    "churn": Bench.churn,
    "overload-50": lambda bench: bench.overload(50),
    "overload-1000": lambda bench: bench.overload(1000),
    "idle": Bench.idle,
    "core-restart": lambda bench: core_restart(bench.host, bench.place(), bench.rounds),
    "takeover": lambda bench: takeover(bench.host.name, bench.place(), min(bench.rounds, 10)),
    "one-box": lambda bench: one_box(bench.host.name, bench.place(), bench.rounds),
    "following": lambda bench: following(bench.host, 100_000, 500),
    "priority-in-import": lambda bench: during_import(bench.host),
    "priority-in-storm": lambda bench: during_storm(bench.host),
    "storm": lambda bench: [storm(bench.host, handsets) for handsets in (10_000, 100_000)],
}


@contextmanager
def fresh_bench(rounds: int, seconds: float) -> Iterator[Bench]:
    host = Namespace(f"iops-bench-{os.getpid()}")
    with tempfile.TemporaryDirectory(prefix="iops-bench-", dir="/dev/shm") as folder:
        try:
            yield Bench(host, Path(folder), rounds, seconds)
        finally:
            host.close()


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--rounds", type=int, default=21, help="turns that each contestant takes")
    parser.add_argument("--seconds", type=float, default=0.25, help="the length of a turn")
    parser.add_argument("--chart", type=Path, default=BUILD / "performance.svg", help="where to draw the chart")
    arguments = parser.parse_args()
    if set(arguments.cases) - set(CASES) or not 2 <= arguments.rounds <= 1000 or not 0.05 <= arguments.seconds <= 60:
        parser.error(f"the cases are {', '.join(CASES)}; give 2 to 1,000 rounds of 0.05 to 60 seconds")
    require_root("bench/run")

    results = {}
    for name in arguments.cases or CASES:
        with fresh_bench(arguments.rounds, arguments.seconds) as bench:
            results[name] = CASES[name](bench)
        for row in results[name] if isinstance(results[name], list) else [results[name]]:
            print(f"{name:<14}", json.loads(json.dumps(row), parse_float=lambda text: round(float(text), 4)))
    draw(results, arguments.chart)
    print(f"drew {arguments.chart}")


if __name__ == "__main__":
    main()

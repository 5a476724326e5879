"""The chart of docs/performance.md."""

from pathlib import Path
from typing import Any

from matplotlib import rcParams
from matplotlib.figure import Figure

RACES = {
    "private": "private,\n10,000 users",
    "million": "private,\n1,000,000",
    "ipv6": "private,\nIPv6",
    "group": "groups of 50,\ncopies",
}
OVERLOADS = {"overload-50": "groups of 50", "overload-1000": "groups of 1,000"}
LOADS = [0.5, 1, 2, 5, 10]


def draw(results: dict[str, Any], path: Path) -> None:
    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (speed, sent), (loss, delay) = figure.subplots(2, 2)

    races = [name for name in RACES if name in results]
    for shift, key, label, colour in ((-0.2, "mpps", "iops-forwarder", "C0"), (0.2, "other_mpps", "testpmd", "0.7")):
        bars = speed.bar(
            [place + shift for place in range(len(races))],
            [results[name][key] for name in races],
            0.4,
            label=label,
            color=colour,
        )
        speed.bar_label(bars, fmt="%.1f")
    speed.set_xticks(range(len(races)), [RACES[name] for name in races])
    speed.set(title="Throughput on one core", ylabel="million frames a second")
    speed.margins(y=0.3)
    speed.legend(loc="upper left", ncols=2)

    for (name, label), colour in zip(OVERLOADS.items(), ("C0", "C1")):
        points = results.get(name, [])
        loads = [point["load"] for point in points]
        sent.plot(loads, [point["out_mpps"] for point in points], "o-", color=colour, label=label)
        loss.plot(loads, [100 - 100 * point["back"] for point in points], "o-", color=colour, label=label)
        delay.plot(loads, [point["p50_us"] for point in points], "o-", color=colour, label=label + ", median")
        delay.plot(loads, [point["p99_us"] for point in points], ".:", color=colour, label=label + ", 99th percentile")
    for axes, title, unit in (
        (sent, "Normal copies sent", "million a second"),
        (loss, "Emergency packets lost", "%"),
        (delay, "Emergency delay", "µs"),
    ):
        axes.set(title=title, ylabel=unit, xlabel="offered load, in multiples of capacity", xscale="log")
        axes.set_xticks(LOADS, [f"{load}×" for load in LOADS])
        axes.minorticks_off()
        axes.set_ylim(0, max(axes.get_ylim()[1], 1))
        axes.legend()
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)

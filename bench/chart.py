"""The chart of docs/performance.md."""

from pathlib import Path
from typing import Any

from matplotlib import rcParams
from matplotlib.figure import Figure

RACES = {
    "xdp-private": "AF_XDP,\nprivate",
    "xdp-group": "AF_XDP,\ngroups",
    "private": "memif,\nprivate",
    "million": "a million\nusers",
    "ipv6": "IPv6",
    "group": "groups",
    "bearer": "bearers",
    "site": "a site",
}
OVERLOADS = {"overload-50": "groups of 50", "overload-1000": "groups of 1,000"}
LOADS = [0.5, 1, 2, 5, 10]


def draw(results: dict[str, Any], path: Path) -> None:
    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (speed, sent), (loss, delay) = figure.subplots(2, 2)

    # An AF_XDP case has a row for each load, of which the last is the highest.
    races = {label: results[name] for name, label in RACES.items() if name in results}
    rows = [row[-1] if isinstance(row, list) else row for row in races.values()]
    bars = speed.bar(list(races), [row["ratio"] for row in rows], 0.6)
    speed.bar_label(bars, [f"{row['mpps']:.3g}" for row in rows])
    speed.axhline(1, color="0.5", linewidth=1)
    speed.set(title="Throughput on one core; labels in Mpps", ylabel="ratio to testpmd on the same link")
    speed.tick_params(axis="x", labelsize=8)
    speed.margins(y=0.15)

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

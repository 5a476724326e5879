"""The benchmarks run, and judge their output. Their figures are not tested."""

import pytest
from lab.forwarder import BUILD, ROOT
from lab.netns import run
from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether
from workload import Workload


@pytest.mark.parametrize("ipv6", [False, True])
def test_the_generator_agrees_with_scapy_and_its_judge_refuses_an_untouched_frame(ipv6):
    workload = Workload(ipv6=ipv6)
    frame = next(workload.frames())
    packet = Ether(frame)
    del packet[UDP].chksum
    if not ipv6:
        del packet.payload.chksum
    assert bytes(packet) == frame and not workload.is_right(frame)


def test_the_comparison_runs_and_draws_its_chart(folder):
    output = run(
        ROOT / "bench/run",
        "private",
        "ipv6",
        "xdp-group",
        "site",
        "workers",
        "overload-50",
        "--rounds=2",
        "--seconds=0.05",
        f"--chart={folder}/chart.svg",
    )
    assert output.count("'ratio'") == 6 and "Emergency delay" in (folder / "chart.svg").read_text()


def test_the_microbenchmarks_run():
    output = run(BUILD / "bench/microbench", "--benchmark_min_time=0.01", "--benchmark_filter=10000(/|$)")
    assert "ns/packet" in output and "time/lookup" in output and "ERROR" not in output

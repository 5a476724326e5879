"""The forwarder and testpmd, each on core 1 behind a memif link, with iops-load on core 0."""

import json
import signal
import subprocess
from pathlib import Path
from typing import Any

from lab.forwarder import BUILD, Forwarder
from lab.netns import LabError, Namespace, wait_for
from workload import POOLS, Workload

Result = dict[str, Any]


def memif(folder: Path) -> str:
    return f"net_memif0,role=server,socket={folder}/memif.sock,socket-abstract=no"


def start_forwarder(host: Namespace, folder: Path, workload: Workload, idle: str = "poll") -> Forwarder:
    workload.write(folder)
    forwarder = Forwarder(
        host,
        folder,
        {
            "dataplane": {"cores": [1], "idle": idle, "max_users": 1_100_000},
            "sgi": {
                "device": memif(folder),
                "mac": workload.forwarder_mac,
                "gateway_mac": workload.gateway_mac,
                "ue_pools": POOLS,
                "ipv6_prefix_length": 64,
            },
            "metrics": {"listen": "off"},
        },
    )
    forwarder.launch("control", "taskset", "-c", "0")
    forwarder.start("dataplane")
    forwarder.ctl(f"batch {folder}/users.txt")
    return forwarder


class Contestant:
    """It runs only during its own trials, so that several can take turns on one core."""

    def __init__(self, host: Namespace, folder: Path, process: "subprocess.Popen[Any]", frames: Path) -> None:
        self.process = process
        self.load = host.start(
            "taskset",
            "-c",
            "0",
            BUILD / "bench/iops-load",
            folder / "memif.sock",
            frames / "frames.pcap",
            frames / "probe.pcap",
            log=folder / "load.log",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.trial(0.1)

    def trial(self, seconds: float, rate: float = 0, probe_rate: float = 0) -> Result:
        assert self.load.stdin and self.load.stdout
        self.process.send_signal(signal.SIGCONT)
        print(seconds, rate, probe_rate, file=self.load.stdin, flush=True)
        line = self.load.stdout.readline()
        self.process.send_signal(signal.SIGSTOP)
        if not line:
            raise LabError("iops-load stopped")
        return dict(json.loads(line))


class Ours(Contestant):
    def __init__(self, host: Namespace, folder: Path, workload: Workload, idle: str = "poll") -> None:
        self.workload = workload
        self.forwarder = start_forwarder(host, folder, workload, idle)
        super().__init__(host, folder, self.forwarder.daemons["dataplane"], folder)

    def trial(self, seconds: float, rate: float = 0, probe_rate: float = 0) -> Result:
        result = super().trial(seconds, rate, probe_rate)
        wrong = [frame for frame in result["sample"] if not self.workload.is_right(bytes.fromhex(frame))]
        if wrong or (result["offered_mpps"] > 0 and not result["sample"]):
            raise LabError(f"the output is wrong or missing, so its speed does not count: {wrong[:1]}")
        return result

    def ctl(self, line: str) -> Any:
        self.process.send_signal(signal.SIGCONT)
        result = self.forwarder.json(line)
        self.process.send_signal(signal.SIGSTOP)
        return result


class Testpmd(Contestant):
    """Moves frames and does not look at them: the limit for any forwarder that uses DPDK's driver."""

    def __init__(self, host: Namespace, folder: Path, frames: Path, hugepages: bool) -> None:
        folder.mkdir()
        log = folder / "testpmd.log"
        memory = ["--in-memory"] if hugepages else ["--no-huge", "--no-shconf", "-m", "512"]
        process = host.start(
            "stdbuf",
            "-oL",
            "dpdk-testpmd",
            "--lcores=0@0,1@1",
            *memory,
            "--no-pci",
            "--no-telemetry",
            "--vdev",
            memif(folder),
            "--",
            "--forward-mode=io",
            "--burst=128",
            "--mbcache=512",
            "--total-num-mbufs=16384",
            log=log,
            stdin=subprocess.PIPE,
        )
        wait_for(lambda: "Press enter" in log.read_text(), "testpmd")
        super().__init__(host, folder, process, frames)

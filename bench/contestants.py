"""The forwarder and testpmd, each on core 1, with a load generator on core 0 at the other end of a link."""

import json
import signal
import subprocess
from pathlib import Path
from typing import Any

from lab.forwarder import BUILD, Forwarder
from lab.netns import LabError, Namespace, connect, wait_for
from workload import OWN_ADDRESS, POOLS, Workload

Result = dict[str, Any]


class Memif:
    generator = "iops-load"

    def __init__(self, host: Namespace, folder: Path) -> None:
        self.far_end = str(folder / "memif.sock")
        self.device = f"net_memif0,role=server,socket={self.far_end},socket-abstract=no"
        self.port: Result = {"device": self.device, "mac": Workload.forwarder_mac, "addresses": [f"{OWN_ADDRESS}/24"]}


class Veth(Memif):
    """The forwarder has its end as an `interface`, and testpmd by DPDK's AF_XDP driver."""

    generator = "iops-flood"

    def __init__(self, host: Namespace, folder: Path) -> None:
        near, self.far_end = f"sgi{folder.name}", f"core{folder.name}"
        host.sysctl("net/ipv6/conf/default/disable_ipv6", 1)  # so that the kernel adds no frames of its own
        connect(host, near, host, self.far_end, f"address {Workload.forwarder_mac}")
        self.device = f"net_af_xdp0,iface={near}"
        self.port = {"interface": near}


def start_forwarder(host: Namespace, folder: Path, workload: Workload, port: Result, **dataplane: Any) -> Forwarder:
    workload.write(folder)
    forwarder = Forwarder(
        host,
        folder,
        {
            "dataplane": {"cores": [1], "max_users": 1_100_000, **dataplane},
            "sgi": {**port, "gateway_mac": workload.gateway_mac, "ue_pools": POOLS, "ipv6_prefix_length": 64},
            "metrics": {"listen": "off"},
        },
    )
    forwarder.launch("control", "taskset", "-c", "0")
    forwarder.wait_until_ready()
    forwarder.ctl(f"batch {folder}/users.txt")
    return forwarder.start("dataplane")


class Contestant:
    """It runs only during its own trials, so that several can take turns on one core."""

    def __init__(self, host: Namespace, link: Memif, process: "subprocess.Popen[Any]", frames: Path) -> None:
        self.process, self.log = process, frames / "load.log"
        self.load = host.start(
            *("taskset", "-c", "0", BUILD / "bench" / link.generator),
            *(link.far_end, frames / "frames.pcap", frames / "probe.pcap"),
            log=self.log,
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
            raise LabError(f"the load generator stopped: {self.log.read_text()}")
        return dict(json.loads(line))


class Ours(Contestant):
    def __init__(self, host: Namespace, folder: Path, workload: Workload, kind: type[Memif] = Memif) -> None:
        self.workload, self.kind, link = workload, kind, kind(host, folder)
        self.forwarder = start_forwarder(host, folder, workload, link.port)
        super().__init__(host, link, self.forwarder.daemons["dataplane"], folder)

    def trial(self, seconds: float, rate: float = 0, probe_rate: float = 0) -> Result:
        result = super().trial(seconds, rate, probe_rate)
        # The kernel reports our groups on the same link, by IGMP to 224.0.0.22 and by MLD to ff02::16.
        result["sample"] = [each for each in result["sample"] if not each.startswith(("01005e000016", "333300000016"))]
        wrong = [frame for frame in result["sample"] if not self.workload.is_right(bytes.fromhex(frame))]
        if wrong or (result["offered_mpps"] > 0 and not result["sample"]):
            raise LabError(f"the output is wrong or missing, so its speed does not count: {wrong[:1]}")
        return result

    def ctl(self, line: str) -> Any:
        self.process.send_signal(signal.SIGCONT)
        # Until a stopped worker has run again, `status` rightly fails and says that it is stuck.
        result = self.forwarder.status() if line == "status" else self.forwarder.json(line)
        self.process.send_signal(signal.SIGSTOP)
        return result


class Testpmd(Contestant):
    """Moves frames and does not look at them: the limit for any forwarder that uses DPDK's driver."""

    def __init__(self, host: Namespace, folder: Path, frames: Path, hugepages: bool, kind: type[Memif]) -> None:
        folder.mkdir()
        log, link = folder / "testpmd.log", kind(host, folder)
        memory = ["--in-memory"] if hugepages else ["--no-huge", "--no-shconf", "-m", "512"]
        process = host.start(
            *("stdbuf", "-oL", "dpdk-testpmd", "--lcores=0@0,1@1", *memory, "--no-pci", "--no-telemetry"),
            *("--vdev", link.device, "--", "--forward-mode=io", "--burst=128", "--mbcache=512"),
            "--total-num-mbufs=16384",
            log=log,
            stdin=subprocess.PIPE,
        )
        wait_for(lambda: "Press enter" in log.read_text(), "testpmd")
        super().__init__(host, link, process, frames)

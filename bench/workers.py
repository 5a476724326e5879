"""Two workers against one, on a port that needs no core for its load: each queue replays a file from memory."""

import signal
import time
from pathlib import Path

from contestants import Result, start_forwarder
from lab.netns import LabError, Namespace
from workload import Workload


class Replay:
    def __init__(self, host: Namespace, folder: Path, cores: list[int]) -> None:
        workload = Workload(most_frames=4096)
        files = f"rx_pcap={folder}/frames.pcap," * len(cores)
        port = {"device": f"net_pcap0,{files}infinite_rx=1", "mac": workload.forwarder_mac}
        self.forwarder = start_forwarder(host, folder, workload, port, cores=cores)
        self.forwarder.daemons["dataplane"].send_signal(signal.SIGSTOP)

    def trial(self, seconds: float) -> Result:
        process = self.forwarder.daemons["dataplane"]
        process.send_signal(signal.SIGCONT)
        counts = []
        for pause in (0.05, seconds):
            time.sleep(pause)
            with self.forwarder.connect("dataplane") as connection:
                stats = connection.call("stats")
                counts.append((stats["ports"]["sgi"]["sent"], time.monotonic()))
        process.send_signal(signal.SIGSTOP)
        if any(stats["drops"].values()):
            raise LabError(f"packets were dropped, so the speed does not count: {stats['drops']}")
        (before, start), (after, end) = counts
        return {"out_mpps": (after - before) / (end - start) / 1e6}

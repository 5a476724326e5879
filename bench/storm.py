"""When the backhaul fails, every handset arrives at once. SIPp plays them on core 0, and iops-control has core 1."""

import json
import tempfile
import time
from pathlib import Path

from lab import sipp
from lab.forwarder import BUILD, Forwarder, Tables
from lab.netns import Namespace

SERVER = "127.0.0.1:5060"


def storm(host: Namespace, handsets: int) -> dict[str, float]:
    # The store is on a disk, since every discovery is written through to it.
    with tempfile.TemporaryDirectory(prefix="storm-", dir="/var/tmp") as folder:
        tables: Tables = {
            "dataplane": {"max_users": 200_000},
            "sgi": {"ue_pools": [sipp.POOL]},
            "sip": {"listen": [SERVER]},
        }
        forwarder = Forwarder(host, Path(folder), tables)
        forwarder.launch("control", "taskset", "-c", "1")
        forwarder.wait_until_ready()
        sipp.enrol(forwarder, handsets)

        start = time.monotonic()
        failed = host.start(
            "taskset", "-c", "0", *sipp.command(forwarder, handsets, SERVER), log=BUILD / "sipp.log"
        ).wait()
        seconds = time.monotonic() - start
        memory = Path(f"/proc/{forwarder.daemons['control'].pid}/status").read_text().split("VmHWM:")[1].split()[0]
        discovered = json.loads(forwarder.attempt("--json status").stdout)["control"]["users"]
        forwarder.stop()
    return {
        "handsets": handsets,
        "discovered": discovered,
        "sipp_status": failed,
        "seconds": seconds,
        "peak_mb": int(memory) / 1024,
    }

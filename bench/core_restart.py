"""How long after a core's TUN returns a call passes again, with sgi.attach."""

import os
import select
import time
from ipaddress import ip_address
from pathlib import Path
from statistics import median

from lab.forwarder import Forwarder
from lab.netns import LabError, Namespace
from workload import udp_packet

CALLER, GROUP = ip_address("10.45.0.2"), ip_address("239.1.0.1")


def core_restart(host: Namespace, folder: Path, rounds: int) -> dict[str, float]:
    tun = host.tun("ogstun", "10.45.0.1/16")
    forwarder = Forwarder(host, folder, {"sgi": {"attach": ["ogstun"]}}).start()
    forwarder.batch(
        f"group add fire --address {GROUP}",
        *(f"user add {address} --address {address} --group fire" for address in (CALLER, CALLER + 1)),
    )
    gaps = []
    for _ in range(rounds):
        os.close(tun)
        time.sleep(0.3)
        start = time.monotonic()
        tun = host.tun("ogstun", "10.45.0.1/16")
        while not (select.select([tun], [], [], 0.001)[0] and os.read(tun, 2048).endswith(b"voice")):
            if time.monotonic() - start > 10:
                raise LabError("calls did not resume")
            os.write(tun, udp_packet(CALLER, GROUP, b"voice")[2:])
        gaps.append(1000 * (time.monotonic() - start))
    os.close(tun)
    return {"median_ms": median(gaps), "worst_ms": max(gaps)}

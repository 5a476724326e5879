"""A whole site.

    handsets ── stand-in core ── SGi ── forwarder ── MB2-U ── BM-SC
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from .forwarder import BUILD, Forwarder, Tables
from .handset import Handset, Listener
from .netns import Namespace, connect, wait_for

POOLS = ["10.45.0.0/16", "fd00:45::/48"]
BMSC_ADDRESS = "10.201.0.9"
BMSC = f"{BMSC_ADDRESS}:5000"


def give_addresses(box: Namespace, number: int) -> None:
    box.add_addresses("sgi", f"10.200.0.{number}/24", f"fd00:200::{number}/64")
    box.add_addresses("mb2u", f"10.201.0.{number}/24", f"fd00:201::{number}/64")
    box.ip(f"route add {POOLS[0]} via 10.200.0.1", f"route add {POOLS[1]} via fd00:200::1")


class Site:
    def __init__(self, prefix: str, folder: Path) -> None:
        self.prefix, self.folder = prefix, folder
        self.hosts: list[Namespace] = []
        self.handsets: dict[str, Handset] = {}
        self.radios: dict[str, int] = {}  # each handset's TUN, for a broadcast to write to
        self.relay: subprocess.Popen[bytes] | None = None
        self.cleanup = ExitStack()

    def close(self) -> None:
        self.cleanup.close()

    def host(self, name: str) -> Namespace:
        self.hosts.append(Namespace(f"{self.prefix}-{name}"))
        self.cleanup.callback(self.hosts[-1].close)
        return self.hosts[-1]

    def build(self, names: list[str], extra: Tables | None = None) -> None:
        """Bring it all up. The handsets are 10.45.0.2 and fd00:45:0:2::/64 onward, and not yet discovered."""
        self.core, self.bmsc_host = self.host("core"), self.host("bmsc")
        tables: Tables = {
            "sgi": {
                "interface": "sgi",
                "gateways": ["10.200.0.1", "fd00:200::1"],
                "ue_pools": POOLS,
                "ipv6_prefix_length": 64,
            },
            "mb2u": {"interface": "mb2u"},
        }
        for table, keys in (extra or {}).items():
            tables.setdefault(table, {}).update(keys)
        self.make_boxes(tables)
        self.core.add_addresses("eth1", "10.200.0.1/24", "fd00:200::1/64")
        self.bmsc_host.add_addresses("eth1", "10.201.0.9/24", "fd00:201::9/64")
        self.bmsc = Listener(self.bmsc_host, 5000)
        self.cleanup.callback(self.bmsc.socket.close)
        self._add_handsets(names)
        self.start_core()
        self.start_boxes()
        options = "ogstun --follow --via eth1 --forwarder 10.200.0.2 --config".split()
        log = self.folder / "attach.log"
        self.core.start(BUILD / "iopsctl", "attach", *options, self.forwarder.config, log=log)
        wait_for(lambda: "calls from ogstun go" in log.read_text(), "the core to be attached")

    def make_boxes(self, tables: Tables) -> None:
        box = self.host("forwarder")
        connect(self.core, "eth1", box, "sgi")
        connect(self.bmsc_host, "eth1", box, "mb2u")
        give_addresses(box, 2)
        self.forwarder = Forwarder(box, self.folder, tables)

    def start_boxes(self) -> None:
        self.forwarder.start()

    def _add_handsets(self, names: list[str]) -> None:
        for number, name in enumerate(names, 2):
            handset = Handset(name, self.host(name), f"10.45.0.{number}", f"fd00:45:0:{number}::1")
            self.handsets[name] = handset
            self.cleanup.callback(handset.socket.close)
            self.radios[name] = handset.host.tun("radio", handset.v4, handset.v6)
            self.cleanup.callback(os.close, self.radios[name])
            handset.host.ip("route add default dev radio", "-6 route add default dev radio")

    def start_core(self) -> None:
        """Start it, or start it again with a new TUN. It serves the addresses that the handsets have now."""
        if self.relay:
            self.relay.kill()
            self.relay.wait()
        self.core.sysctl("net/ipv4/ip_forward", 1)
        self.core.sysctl("net/ipv6/conf/all/forwarding", 1)
        sgi = self.core.tun("ogstun", "10.45.0.1/16", "fd00:45::1/48")
        self.relay = self.core.start(
            sys.executable,
            Path(__file__).with_name("core.py"),
            sgi,
            *(f"{self.radios[name]}={handset.v4},{handset.v6}" for name, handset in self.handsets.items()),
            log=self.folder / "core.log",
            pass_fds=[sgi, *self.radios.values()],
        )
        os.close(sgi)

    def add_user(self, name: str, options: str = "") -> None:
        handset = self.handsets[name]
        self.forwarder.ctl(f"user add {handset.id} --address {handset.v4} --address {handset.v6} {options}")

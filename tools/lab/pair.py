"""A site with two boxes, between which the real keepalived chooses, from the configuration that is shipped.

    core ── switch ──┬── a ──┬── switch ── BM-SC
                     └── b ──┘        a and b also have a cable of their own
"""

import os
import secrets
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .forwarder import BUILD, ROOT, Forwarder, Tables
from .netns import Namespace, connect, wait_for
from .site import Site, give_addresses

KINDS = ("user.list", "user.overrides", "group.list", "bearer.list", "account.export")


def registry_of(box: Forwarder) -> dict[str, Any]:
    """All that the socket shows of it, less what depends on when and where one looks."""
    held: dict[str, Any] = {}
    with box.connect() as connection:
        for method in KINDS:
            records: list[Any] = held.setdefault(method, [])
            while page := connection.call(method, after=records[-1]["id"] if records else ""):
                records += [{k: v for k, v in each.items() if k not in ("expires_in", "last_heard")} for each in page]
        held["settings"] = connection.call("get")
    return held


def is_in_step(*boxes: Forwarder) -> bool:
    return all((box.status().get("standby") or {}).get("in_step") for box in boxes)


def write_key(folder: Path) -> str:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "standby.key").write_text(secrets.token_hex(16) + "\n")
    return str(folder / "standby.key")


class PairSite(Site):
    """`forwarder` is the box that was active when `settle` last returned, and `standby` the other."""

    def make_boxes(self, tables: Tables) -> None:
        self.switch = self.host("switch")
        self.switch.ip("link add sgi up type bridge", "link add mb2u up type bridge")
        self.plug(self.core, "eth1", "sgi", "core")
        self.plug(self.bmsc_host, "eth1", "mb2u", "bmsc")
        self.boxes: list[Forwarder] = []
        self.keepers: dict[Forwarder, subprocess.Popen[Any]] = {}
        key = write_key(self.folder)
        for number, name in enumerate("ab", 1):
            host = self.host(name)
            for port in ("sgi", "mb2u"):
                self.plug(host, port, port, f"{name}-{port}")
            give_addresses(host, 10 + number)
            link = {"listen": f"10.202.0.{number}:9466", "peer": f"10.202.0.{3 - number}:9466", "key_file": key}
            self.boxes.append(Forwarder(host, self.folder / name, {**tables, "standby": link}))
        # The script locks itself, so each box needs its own. /run and /dev/shm may not allow it to be run.
        self.scripts = {box: self.cleanup.enter_context(TemporaryDirectory(prefix="iops-")) for box in self.boxes}
        for place in self.scripts.values():
            shutil.copy(ROOT / "etc/iops-keepalived", place)
        connect(self.boxes[0].host, "sync", self.boxes[1].host, "sync")
        for number, box in enumerate(self.boxes, 1):
            box.host.add_addresses("sync", f"10.202.0.{number}/24")
        self.forwarder, self.standby = self.boxes
        self.cleanup.callback(self._kill_keepers)

    def _kill_keepers(self) -> None:
        for box in list(self.keepers):
            self.kill_keepalived(box)

    def plug(self, host: Namespace, interface: str, bridge: str, port: str) -> None:
        connect(host, interface, self.switch, port)
        self.switch.ip(f"link set {port} master {bridge}")

    def start_boxes(self) -> None:
        for box in self.boxes:
            self.power_on(box)
        self.settle()

    def settle(self) -> None:
        """Wait until one box forwards, the other follows, and keepalived finds both fit."""

        def is_settled() -> bool:
            self.forwarder, self.standby = sorted(self.boxes, key=lambda box: not box.status()["forwarding"])
            verdicts = [box.log("keepalived").rpartition("VRRP_Script(iops_is_fit) ")[2] for box in self.boxes]
            return (
                self.forwarder.status()["forwarding"]
                and is_in_step(*self.boxes)
                and all(each.startswith("succeeded") for each in verdicts)
            )

        wait_for(is_settled, "the pair to settle", 60)

    def start_keepalived(self, box: Forwarder) -> None:
        shipped = (ROOT / "etc/keepalived.conf").read_text().replace("interface eth1", "interface sgi")
        (box.folder / "keepalived.conf").write_text(shipped.replace("/usr/libexec/iops-forwarder", self.scripts[box]))
        (box.folder / "keepalived.log").write_text("")
        for name in ("main.pid", "vrrp.pid"):
            (box.folder / name).unlink(missing_ok=True)
        self.keepers[box] = box.host.start(
            *"/usr/sbin/keepalived --dont-fork --log-console --no-syslog --vrrp".split(),
            f"--use-file={box.folder}/keepalived.conf",
            f"--pid={box.folder}/main.pid",
            f"--vrrp_pid={box.folder}/vrrp.pid",
            log=box.folder / "keepalived.log",
            env={"PATH": f"{BUILD}:{os.environ['PATH']}", "IOPS_SOCKET": str(box.socket)},
        )

    def kill_keepalived(self, box: Forwarder, how: int = signal.SIGKILL) -> None:
        keeper = self.keepers.pop(box)
        with suppress(ProcessLookupError):
            os.killpg(keeper.pid, how) if how == signal.SIGKILL else keeper.send_signal(how)
        keeper.wait(30)

    def switch_over(self) -> None:
        """What `systemctl restart keepalived` does on the active box."""
        self.kill_keepalived(self.forwarder, signal.SIGTERM)
        wait_for(lambda: bool(self.standby.status()["forwarding"]), "the standby to take over")
        self.start_keepalived(self.forwarder)

    def set_cable(self, box: Forwarder, state: str) -> None:
        self.switch.ip(f"link set {box.folder.name}-sgi {state}")

    def power_off(self, box: Forwarder) -> None:
        """Nobody hears a last word from it: no advertisement, and no end of a connection."""
        self.kill_keepalived(box)
        self.set_cable(box, "down")
        self.switch.ip(f"link set {box.folder.name}-mb2u down")
        box.host.ip("link set sync down")
        for daemon in list(box.daemons):
            box.kill(daemon)
        box.host.ip("address delete 10.200.0.2/24 dev sgi")
        (box.folder / "run/table").unlink()

    def power_on(self, box: Forwarder) -> None:
        self.set_cable(box, "up")
        self.switch.ip(f"link set {box.folder.name}-mb2u up")
        box.host.ip("link set sync up")
        box.launch("control")
        box.launch("dataplane")
        wait_for(lambda: bool(box.status().get("dataplane")), "the daemons", 60)
        self.start_keepalived(box)

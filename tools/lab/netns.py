"""Network namespaces, links between them, and the processes that run in them."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


class LabError(Exception):
    """Something in the lab did not come up."""


def require_root(command: str) -> None:
    if os.geteuid() != 0:
        raise SystemExit(f"{command} makes network namespaces, so it needs root. Run: sudo {command}")


def wait_for(condition: Callable[[], T], what: str, seconds: float = 20) -> T:
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"timed out waiting for {what}")
        time.sleep(0.01)
    return result


def run(*command: object) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, timeout=120)
    if done.returncode != 0:
        raise LabError(f"{' '.join(map(str, command))}: {done.stderr.strip()}")
    return done.stdout


def _setns(fd: int) -> None:
    if _libc.setns(fd, _CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    """A host with nothing but loopback. Closing it stops the processes that it started."""

    def __init__(self, name: str, exists: bool = False) -> None:
        self.name = name
        self.processes: list[subprocess.Popen[Any]] = []
        if exists:
            return
        run("ip", "netns", "add", name)
        self.ip("link set lo up")
        self.sysctl("net/ipv6/conf/default/accept_dad", 0)
        self.sysctl("net/ipv6/conf/default/router_solicitations", 0)
        for scope in ("all", "default"):
            self.sysctl(f"net/ipv4/conf/{scope}/rp_filter", 0)

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()
        run("ip", "netns", "delete", self.name)

    @contextmanager
    def entered(self) -> Iterator[None]:
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _setns(there.fileno())
            try:
                yield
            finally:
                _setns(home.fileno())

    def run(self, *command: object) -> str:
        with self.entered():
            return run(*command)

    def ip(self, *commands: str) -> str:
        return "".join(self.run("ip", *command.split()) for command in commands)

    def sysctl(self, key: str, value: int) -> None:
        with self.entered():
            Path("/proc/sys", key).write_text(str(value))

    def start(self, *command: object, log: Path, **options: Any) -> "subprocess.Popen[Any]":
        options.setdefault("stdin", subprocess.DEVNULL)
        with self.entered(), log.open("ab") as output:
            options.setdefault("stdout", output)
            process = subprocess.Popen(
                [str(word) for word in command], stderr=output, start_new_session=True, **options
            )
        self.processes.append(process)
        return process

    def socket(self, family: int, kind: int = socket.SOCK_DGRAM, protocol: int = 0) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)

    def add_addresses(self, interface: str, *addresses: str) -> None:
        self.ip(*(f"address add {address} dev {interface}" for address in addresses), f"link set {interface} up")

    def tun(self, name: str, *addresses: str) -> int:
        """Make a TUN that lasts as long as the returned descriptor."""
        tunsetiff, iff_tun_no_pi = 0x400454CA, 0x1001
        with self.entered():
            fd = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(fd, tunsetiff, struct.pack("16sH22x", name.encode(), iff_tun_no_pi))
        self.add_addresses(name, *addresses)
        return fd


def connect(
    near: Namespace, near_name: str, far: Namespace, far_name: str, near_options: str = "", far_options: str = ""
) -> None:
    """Join two hosts with a veth pair."""
    near.ip(f"link add {near_name} {near_options} type veth peer name {far_name} {far_options} netns {far.name}")
    for host, name in ((near, near_name), (far, far_name)):
        # With offload on, a veth hands over frames whose checksums are unfinished.
        host.run("ethtool", "-K", name, "tx", "off")
        host.ip(f"link set {name} up")

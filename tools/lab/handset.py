"""A handset: a host with ordinary UDP sockets."""

import select
import socket
import time
from dataclasses import dataclass

from .netns import Namespace

MEDIA_PORT = 40000


@dataclass(frozen=True)
class Heard:
    source: str
    payload: bytes
    dscp: int


class Listener:
    """A UDP socket for both families."""

    def __init__(self, host: Namespace, port: int) -> None:
        self.socket = host.socket(socket.AF_INET6)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self.socket.bind(("::", port))

    def fileno(self) -> int:
        return self.socket.fileno()

    def take(self) -> Heard:
        payload, extras, _, source = self.socket.recvmsg(65536, 64)
        return Heard(source[0].removeprefix("::ffff:"), payload, extras[0][2][0] >> 2)

    def hear(self, count: int = 0, seconds: float = 5) -> list[Heard]:
        """Wait for `count` datagrams, and then briefly for any that should not have come."""
        heard: list[Heard] = []
        deadline = time.monotonic() + seconds
        while select.select([self], [], [], max(deadline - time.monotonic(), 0) if len(heard) < count else 0.05)[0]:
            heard.append(self.take())
        return heard


class Handset(Listener):
    def __init__(self, name: str, host: Namespace, v4: str, v6: str = "") -> None:
        super().__init__(host, MEDIA_PORT)
        self.name, self.host, self.v4, self.v6 = name, host, v4, v6
        self.id = f"sip:{name}@iops.example"

    def say(self, to: str, payload: bytes, port: int = MEDIA_PORT) -> None:
        self.socket.sendto(payload, (to if ":" in to else "::ffff:" + to, port))

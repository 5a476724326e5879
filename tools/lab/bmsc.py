"""A BM-SC simulator. It grants bearers over MB2-C, and gives what arrives on their MB2-U ports to a stand-in radio.

Usage, on its own: python3 -m lab.bmsc NAMESPACE ADDRESS [HANDSET_FD]...
"""

import os
import socket
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from .diameter import INVALID_VALUE, RESULT_CODE, SUCCESS, Refusal, Server, address, avp, every, features, members
from .diameter import required, tgpp
from .netns import Namespace

NOTIFICATION = 8388663
TMGI, START_STOP, AREA, DURATION, FLOW, RESTART_COUNTER, QOS = 900, 902, 903, 904, 920, 932, 1016
START, STOP, UPDATE = range(3)
GRANTED, NO_RESOURCES, UNKNOWN_TMGI, UNKNOWN_FLOW = 1, 4, 8, 64
ONGOING = 1 << 13
TERMINATED, ACTIVATED, FAILED = 1, 2, 8
PLMN = bytes.fromhex("99f907")
Radio = Callable[[bytes], None]


@dataclass
class Bearer:
    flow: bytes
    port: socket.socket
    arp: int = 0
    areas: bytes = b""
    packets: deque[bytes] = field(default_factory=lambda: deque(maxlen=10000))


class Bmsc(Server):
    application = 16777335
    in_answers = (258, 277)

    def __init__(self, host: Namespace, own_address: str, radio: Radio = lambda _: None) -> None:
        self.host, self.radio = host, radio
        self.restarts = int(time.time())
        self.lifetime = 3600  # of a TMGI, in seconds
        self.capacity = 100  # in bearers
        self.granted = tgpp(3506, GRANTED)  # what ends the answer to a start
        self.expiries: dict[bytes, float] = {}  # by TMGI, as the bearers are
        self.bearers: dict[bytes, Bearer] = {}
        self.numbers = count(1)
        super().__init__(host, own_address, "bmsc.iops.example", 3868)

    def tell(self, tmgi: bytes, event: int) -> None:
        """Say what has become of a bearer, if the forwarder is connected."""
        with self.lock:
            self._notify(tgpp(3503, tgpp(TMGI, tmgi) + tgpp(FLOW, self.bearers[tmgi].flow) + tgpp(3502, event)))
            if event != ACTIVATED:
                self._stop(tmgi)

    def purge(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Forget everything."""
        with self.lock:
            for tmgi in list(self.expiries):
                self._free(tmgi)
            self.restarts += 1

    def tick(self) -> None:
        for tmgi in [tmgi for tmgi, expiry in self.expiries.items() if expiry < time.monotonic()]:
            self._free(tmgi)
            self._notify(tgpp(3515, tgpp(TMGI, tmgi)))

    def answer(self, command: int, request: dict[int, bytes]) -> bytes:
        if not features(required(request, 277)) & 1 and RESTART_COUNTER in request:
            raise Refusal(INVALID_VALUE, "a Restart-Counter without the heartbeat feature")
        body = avp(258, self.application) + avp(RESULT_CODE, SUCCESS) + self._state()
        for asked, answered, act in (
            (3509, 3510, self._allocate),
            (3512, 3513, self._deallocate),
            (3504, 3505, self._act),
        ):
            if asked in request:
                body += tgpp(answered, act(members(request[asked])))
        return body

    def _state(self) -> bytes:
        return avp(277, 1) + tgpp(RESTART_COUNTER, self.restarts)

    def _notify(self, news: bytes) -> None:
        self.ask(NOTIFICATION, f"{self.identity};1;{next(self.numbers)}".encode(), self._state() + news)

    def _allocate(self, request: dict[int, bytes]) -> bytes:
        if int.from_bytes(required(request, 3516)[3516], "big") != (TMGI not in request):
            raise Refusal(INVALID_VALUE, "the TMGI-Number is 0 in a refresh, and we give one TMGI at a time")
        if TMGI in request and request[TMGI] not in self.expiries:
            return tgpp(3511, UNKNOWN_TMGI)
        tmgi = request.get(TMGI) or next(self.numbers).to_bytes(3, "big") + PLMN
        self.expiries[tmgi] = time.monotonic() + self.lifetime
        return tgpp(TMGI, tmgi) + tgpp(DURATION, (self.lifetime << 7).to_bytes(3, "big"))

    def _deallocate(self, request: dict[int, bytes]) -> bytes:
        known = required(request, TMGI)[TMGI] in self.expiries
        self._free(request[TMGI])
        return tgpp(TMGI, request[TMGI]) + tgpp(3514, 1 if known else 4)

    def _act(self, request: dict[int, bytes]) -> bytes:
        tmgi, action = required(request, TMGI, START_STOP)[TMGI], int.from_bytes(request[START_STOP], "big")
        required(request, *{START: (QOS, AREA), STOP: (FLOW,), UPDATE: (FLOW, QOS, AREA)}[action])
        named = tgpp(TMGI, tmgi)
        if tmgi not in self.expiries:
            return named + tgpp(3506, UNKNOWN_TMGI)
        if action == START:
            if len(self.bearers) >= self.capacity or tmgi in self.bearers:
                return named + tgpp(3506, NO_RESOURCES)
            named += self._start(tmgi)
        elif tmgi not in self.bearers or self.bearers[tmgi].flow != request[FLOW]:
            return named + tgpp(3506, UNKNOWN_FLOW)
        bearer = self.bearers[tmgi]
        if action == STOP:
            self._stop(tmgi)
        else:
            arp = required(members(request[QOS]), 1028, 515, 1025, 1034)[1034]
            if any(is_mandatory for *_, is_mandatory in every(arp)):
                raise Refusal(INVALID_VALUE, "the M bit in the ARP")
            bearer.arp = int.from_bytes(required(members(arp), 1046)[1046], "big")
            bearer.areas = request[AREA]
        return named + tgpp(FLOW, bearer.flow) + (self.granted if action == START else tgpp(3506, GRANTED))

    def _start(self, tmgi: bytes) -> bytes:
        bearer = self.bearers[tmgi] = Bearer(
            (next(self.numbers) % 65536).to_bytes(2, "big"), self.host.socket(socket.AF_INET)
        )
        bearer.port.bind((self.address, 0))
        self.readers[bearer.port] = partial(self._relay, bearer)
        return tgpp(3500, address(self.address)) + tgpp(3501, bearer.port.getsockname()[1])

    def _relay(self, bearer: Bearer) -> None:
        bearer.packets.append(bearer.port.recv(65536))
        self.radio(bearer.packets[-1])

    def _stop(self, tmgi: bytes) -> None:
        if bearer := self.bearers.pop(tmgi, None):
            del self.readers[bearer.port]
            bearer.port.close()

    def _free(self, tmgi: bytes) -> None:
        self._stop(tmgi)
        self.expiries.pop(tmgi, None)


def broadcast(handsets: list[int], packet: bytes) -> None:
    """The stand-in radio: a packet appears on the TUN of each handset."""
    for fd in handsets:
        os.write(fd, packet)


if __name__ == "__main__":
    Bmsc(
        Namespace(sys.argv[1], exists=True), sys.argv[2], partial(broadcast, list(map(int, sys.argv[3:])))
    ).thread.join()

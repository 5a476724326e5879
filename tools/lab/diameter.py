"""Just enough of a Diameter server (RFC 6733) for simulated peers. It shares no code with the forwarder."""

import select
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address

from .netns import Namespace

TGPP = 10415
REQUEST, PROXIABLE = 0x80, 0x40
CAPABILITIES, WATCHDOG, DISCONNECT = 257, 280, 282
SESSION_ID, ORIGIN_HOST, RESULT_CODE, ORIGIN_REALM = 263, 264, 268, 296
SUCCESS, INVALID_VALUE, MISSING_AVP = 2001, 5004, 5005


def avp(code: int, value: bytes | int | str, vendor: int = 0) -> bytes:
    data = value.to_bytes(4, "big") if isinstance(value, int) else value.encode() if isinstance(value, str) else value
    head = struct.pack("!I", vendor) if vendor else b""
    flags_and_length = (0xC0 if vendor else 0x40) << 24 | 8 + len(head) + len(data)
    return struct.pack("!II", code, flags_and_length) + head + data + bytes(-len(data) % 4)


tgpp = partial(avp, vendor=TGPP)


def address(text: str) -> bytes:
    return (b"\0\2" if ":" in text else b"\0\1") + ip_address(text).packed


def every(data: bytes) -> Iterator[tuple[int, bytes, bool]]:
    """Each AVP's code, value and M bit."""
    while data:
        code, word = struct.unpack_from("!II", data)
        length = word & 0xFFFFFF
        yield code, data[12 if word >> 31 else 8 : length], bool(word >> 30 & 1)
        data = data[length + -length % 4 :]


def members(data: bytes) -> dict[int, bytes]:
    """The value of the first AVP of each code."""
    return {code: value for code, value, _ in reversed(list(every(data)))}


class Refusal(Exception):
    """Its arguments are a Result-Code and the reason."""


def required(fields: dict[int, bytes], *codes: int) -> dict[int, bytes]:
    if missing := [code for code in codes if code not in fields]:
        raise Refusal(MISSING_AVP, f"no AVP {missing}")
    return fields


def features(request: dict[int, bytes]) -> int:
    return int.from_bytes(required(members(required(request, 628)[628]), 266, 629, 630)[630], "big")


@dataclass
class Message:
    flags: int
    command: int
    application: int
    identifiers: bytes
    body: bytes

    def encode(self) -> bytes:
        head = struct.pack("!III", 1 << 24 | 20 + len(self.body), self.flags << 24 | self.command, self.application)
        return head + self.identifiers + self.body


class Server:
    """Serves one connection at a time, on a thread. A subclass answers the requests of its application."""

    application = 0
    in_answers: tuple[int, ...] = ()  # what an answer to a request of ours must have, besides its session and origin

    def __init__(self, host: Namespace, own_address: str, identity: str, port: int) -> None:
        self.address, self.identity, self.realm = own_address, identity, identity.split(".", 1)[1]
        self.settings = {"peer": f"{own_address}:{port}", "identity": identity}
        self.listener = host.socket(socket.AF_INET, socket.SOCK_STREAM)
        self.listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.listener.bind((own_address, port))
        self.listener.listen()
        self.connection: socket.socket | None = None
        self.unread = b""
        self.client: dict[int, bytes] = {}
        self.wire: list[tuple[bool, bytes]] = []  # each message, and whether we sent it
        self.faults: list[str] = []  # what was wrong with the forwarder's messages
        self.results: list[int] = []  # of our own requests
        self.tamper: Callable[[Message, bytes], bytes | None] = lambda _, answer: answer  # None sends no answer
        self.readers: dict[socket.socket, Callable[[], None]] = {self.listener: self._accept}
        self.lock = threading.RLock()
        self.running = True
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()

    def close(self) -> None:
        self.running = False
        self.thread.join()
        for each in self.readers:
            each.close()

    def hang_up(self) -> None:
        with self.lock:
            if self.connection:
                del self.readers[self.connection]
                self.connection.close()
            self.connection, self.unread = None, b""

    def answer(self, command: int, request: dict[int, bytes]) -> bytes:
        """The answer's AVPs, other than its session and origin. It may raise Refusal."""
        raise NotImplementedError

    def tick(self) -> None:
        """Called often."""

    def ask(self, command: int, session: bytes, avps: bytes) -> None:
        with self.lock:
            if self.connection:
                route = avp(283, self.client[ORIGIN_REALM]) + avp(293, self.client[ORIGIN_HOST])
                body = avp(SESSION_ID, session) + self._origin() + route + avp(258, self.application) + avps
                self._send(
                    Message(REQUEST | PROXIABLE, command, self.application, len(self.wire).to_bytes(8, "big"), body)
                )

    def _origin(self) -> bytes:
        return avp(ORIGIN_HOST, self.identity) + avp(ORIGIN_REALM, self.realm)

    def _send(self, message: Message) -> None:
        self.wire.append((True, message.encode()))
        with suppress(OSError):
            if self.connection:
                self.connection.sendall(message.encode())

    def _serve(self) -> None:
        while self.running:
            with suppress(ValueError, OSError):  # another thread has hung up
                for each in select.select(list(self.readers), [], [], 0.02)[0]:
                    with self.lock:
                        self.readers.get(each, self.tick)()
            with self.lock:
                self.tick()

    def _accept(self) -> None:
        self.hang_up()
        self.connection = self.listener.accept()[0]
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.readers[self.connection] = self._read

    def _read(self) -> None:
        data = b""
        with suppress(OSError):
            data = self.connection.recv(65536) if self.connection else b""
        if not data:
            return self.hang_up()
        self.unread += data
        while 20 <= (length := int.from_bytes(self.unread[1:4], "big")) <= len(self.unread):
            whole, self.unread = self.unread[:length], self.unread[length:]
            self.wire.append((False, whole))
            word, application = struct.unpack_from("!II", whole, 4)
            if word >> 24 & REQUEST:
                self._handle(Message(word >> 24, word & 0xFFFFFF, application, whole[12:20], whole[20:]))
            elif application:
                answer = members(whole[20:])
                self.results.append(int.from_bytes(answer.get(RESULT_CODE, b""), "big"))
                wanted = (SESSION_ID, ORIGIN_HOST, ORIGIN_REALM, *self.in_answers)
                self.faults += [f"no AVP {code} in an answer" for code in wanted if code not in answer]

    def purge(self) -> None:
        """The forwarder says that it has lost its state (RFC 6733 8.16)."""

    def _judge(self, command: int, fields: dict[int, bytes]) -> bytes:
        try:
            return self.answer(command, required(fields, 258, ORIGIN_HOST, ORIGIN_REALM, 283))
        except Refusal as refusal:
            self.faults.append(refusal.args[1])
            return avp(RESULT_CODE, refusal.args[0]) + avp(281, refusal.args[1])

    def _handle(self, request: Message) -> None:
        fields = members(request.body)
        body = avp(RESULT_CODE, SUCCESS) + self._origin()
        if request.command == CAPABILITIES:
            if self.client and self.client.get(278) != fields.get(278):
                self.purge()
            self.client = fields
            body += avp(257, address(self.address)) + avp(266, 0) + avp(269, "simulator")
            body += avp(260, avp(266, TGPP) + avp(258, self.application))
        elif request.command not in (WATCHDOG, DISCONNECT):
            body = avp(SESSION_ID, fields[SESSION_ID]) + self._origin() + self._judge(request.command, fields)
        if (sent := self.tamper(request, body)) is not None:
            self._send(
                Message(request.flags & PROXIABLE, request.command, request.application, request.identifiers, sent)
            )

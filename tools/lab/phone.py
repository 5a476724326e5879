"""A bare SIP client, for requests that a well-behaved one would not send."""

import hashlib
import select
import socket
import time
from collections.abc import Iterable
from itertools import count
from typing import Any, NamedTuple
from xml.etree import ElementTree

from .netns import Namespace

SERVER = ("127.0.0.1", 5060)
NAMESPACE = "urn:iops-forwarder:1"
Headers = dict[str, Any]
numbers = count(1)


class Message(NamedTuple):
    start: str
    status: int  # 0 for a request
    headers: dict[str, str]
    body: str
    lines: list[str]  # every header, where `headers` has the first of each name

    @staticmethod
    def parse(data: bytes) -> "Message":
        head, _, body = data.decode().partition("\r\n\r\n")
        start, *lines = head.split("\r\n")
        headers = dict(line.split(": ", 1) for line in reversed(lines))
        return Message(start, int(start[8:11]) if start.startswith("SIP") else 0, headers, body, lines)

    def answer(self, status: str = "200 OK") -> bytes:
        echoed = [line for line in self.lines if line.split(":")[0] in ("Via", "From", "To", "Call-ID", "CSeq")]
        return "\r\n".join([f"SIP/2.0 {status}", *echoed, "Content-Length: 0", "", ""]).encode()


def uri(name: str) -> str:
    return f"sip:{name}@iops.example"


def discovery(name: str, address: str, extra: str = "", service: str = "mcptt") -> str:
    user = f'<user service="{service}">{uri(name)}</user>'
    return f'<discovery xmlns="{NAMESPACE}">{user}<address>{address}</address>{extra}</discovery>'


def items(message: Message) -> dict[str, str]:
    """Each peer and group of a body, as its attributes and addresses, by the user part of its ID."""
    found = [each for each in ElementTree.fromstring(message.body) if each.get("id")]
    return {
        each.attrib.pop("id")[4:].split("@")[0]: " ".join(
            [*each.attrib.values(), *(child.text or "" for child in each)]
        )
        for each in found
    }


class Phone:
    def __init__(self, host: Namespace, name: str, address: str = "127.0.0.1", port: int = 0) -> None:
        self.name, self.password = name, "secret-" + name
        self.inbox: list[Message] = []
        self.bodies: list[str] = []
        self.server: tuple[str, int] = SERVER
        self.algorithm = "MD5"
        self.heard_from = ""
        self.socket = host.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self.socket.bind((address, port))
        self.nonce, self.uses = "", 0

    @property
    def here(self) -> str:
        address, port, *_ = self.socket.getsockname()
        return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"

    def hash(self, *parts: str) -> str:
        return hashlib.new(self.algorithm.replace("-", ""), ":".join(parts).encode()).hexdigest()

    def take_challenge(self, challenge: Message) -> None:
        self.nonce, self.uses = challenge.headers["WWW-Authenticate"].split('nonce="')[1].split('"')[0], 0

    def compose(self, method: str, headers: Headers, body: str | bytes = "", authorised: bool = True) -> bytes:
        number, here = next(numbers), self.here
        content = body.encode() if isinstance(body, str) else body
        target = headers.get("Request-URI", "sip:iops.example")
        fields = {
            "Via": f"SIP/2.0/UDP {here};branch=z9hG4bK{number}",
            "From": f"<{uri(self.name)}>;tag=1",
            "To": f"<{uri(self.name)}>",
            "Call-ID": f"call{number}",
            "CSeq": f"{number} {method}",
            "Contact": f"<sip:{here}>",
            **headers,
            "Content-Length": len(content),
            "Request-URI": None,
        }
        if self.nonce and authorised:
            self.uses += 1
            secret, uses = self.hash(self.name, "iops.example", self.password), f"{self.uses:08x}"
            proof = self.hash(secret, self.nonce, uses, "c", "auth", self.hash(method, target))
            fields["Authorization"] = (
                f'Digest username="{self.name}", realm="iops.example", nonce="{self.nonce}", '
                f'uri="{target}", algorithm={self.algorithm}, qop=auth, nc={uses}, cnonce="c", response="{proof}"'
            )
        lines = [
            f"{method} {target} SIP/2.0",
            *(f"{key}: {value}" for key, value in fields.items() if value is not None),
        ]
        return ("\r\n".join(lines) + "\r\n\r\n").encode() + content

    def _read(self, wait: float) -> Message | None:
        """The next response. Requests are answered, and go to the inbox."""
        if not select.select([self.socket], [], [], wait)[0]:
            return None
        data, sender = self.socket.recvfrom(65536)
        message, self.heard_from = Message.parse(data), sender[0]
        self.bodies += [message.body] if message.body else []
        if message.status:
            return message
        self.socket.sendto(message.answer(), sender)
        self.inbox.append(message)
        return None

    def response(self) -> Message:
        deadline = time.monotonic() + 20
        while not (message := self._read(1)):
            assert time.monotonic() < deadline
        return message

    def exchange(self, data: bytes) -> Message:
        self.socket.sendto(data, self.server)
        return self.response()

    def next_request(self, seconds: float = 10) -> Message | None:
        deadline = time.monotonic() + seconds
        while not self.inbox and time.monotonic() < deadline:
            self._read(0.05)
        return self.inbox.pop(0) if self.inbox else None

    def ask(self, method: str, headers: Headers | None = None, body: str | bytes = "") -> Message:
        challenge = self.exchange(self.compose(method, headers or {}, body, authorised=False))
        if challenge.status != 401:
            return challenge
        self.take_challenge(challenge)
        return self.exchange(self.compose(method, headers or {}, body))

    @staticmethod
    def publishing(**headers: Any) -> Headers:
        usual = {"Event": "iops-discovery", "Content-Type": "application/vnd.iops-discovery+xml"}
        return {**usual, **{key.replace("_", "-"): value for key, value in headers.items()}}

    def publish(self, body: str | bytes, **headers: Any) -> Message:
        return self.ask("PUBLISH", self.publishing(**headers), body)

    def subscribe(
        self, peers: Iterable[str] = (), groups: Iterable[str] = (), user: str = "", **headers: Any
    ) -> Message:
        wanted = "".join(
            f"<{kind}>{uri(name)}</{kind}>" for kind, names in (("peer", peers), ("group", groups)) for name in names
        )
        body = f'<subscribe xmlns="{NAMESPACE}"><user>{uri(user or self.name)}</user>{wanted}</subscribe>'
        fields = self.publishing(
            Event="iops-connectivity", Content_Type="application/vnd.iops-connectivity+xml", **headers
        )
        return self.ask("SUBSCRIBE", fields, body)

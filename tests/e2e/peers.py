"""Stand-ins for a PCRF and an MB-SMF with its MB-UPF, and tshark as the judge of Diameter."""

import json
import select
import socket
import threading
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from itertools import count
from urllib.parse import parse_qs, urlsplit

from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived, RequestReceived, StreamEnded
from lab.diameter import RESULT_CODE, SESSION_ID, SUCCESS, TGPP, Server, avp, tgpp
from rigs import tshark
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap


def decoded(folder, server, *fields):
    """Those fields of each message of the application, as tshark reads them. It must find no fault in any message."""
    frames, sent = [], {False: 1, True: 1}
    for ours, data in list(server.wire):
        ports = (3868, 50000) if ours else (50000, 3868)
        segment = TCP(sport=ports[0], dport=ports[1], seq=sent[ours], ack=sent[not ours], flags="PA")
        frames.append(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP(src="127.0.0.1") / segment / data)
        sent[ours] += len(data)
    wrpcap(str(folder / "diameter.pcap"), frames)
    faults = ["_ws.malformed", "_ws.expert.message"]
    names = [
        *faults,
        "diameter.applicationId",
        *(each if each.startswith(("gtp.", "e212.")) else "diameter." + each for each in fields),
    ]
    rows = [line.split("\t") for line in tshark(folder / "diameter.pcap", "-Tfields", *(f"-e{name}" for name in names))]
    assert len(rows) == len(frames) and all(row[2] for row in rows)
    assert [row for row in rows if row[0] or row[1]] == []
    return [{key: value for key, value in zip(fields, row[3:]) if value} for row in rows if row[2] != "0"]


class Pcrf(Server):
    application = 16777236

    def __init__(self, host, address="127.0.0.1"):
        self.sessions = {}  # the address and the Reservation-Priority, by Session-Id
        self.detached = set()
        super().__init__(host, address, "pcrf.iops.example", 3869)

    def priorities(self):
        with self.lock:
            return sorted(self.sessions.values())

    def abort(self, address):
        with self.lock:
            self.ask(274, next(key for key, held in self.sessions.items() if held[0] == address), tgpp(500, 0))

    def answer(self, command, request):
        if command == 275:
            return avp(RESULT_CODE, SUCCESS if self.sessions.pop(request[SESSION_ID], None) else 5002)
        address = str(ip_address(request.get(8) or request[97][2:]))
        if address in self.detached:
            return avp(258, self.application) + avp(297, avp(266, TGPP) + avp(298, 5065))
        self.sessions[request[SESSION_ID]] = (address, int.from_bytes(request[458], "big"))
        return avp(258, self.application) + tgpp(1027, 5) + avp(RESULT_CODE, SUCCESS)


class Mbsmf:
    """Like 5G-MAG's, it gives out the lowest free reference, and knows a TMGI only in capitals."""

    def __init__(self, host, address="127.0.0.1", radio=lambda packet: None):
        self.host, self.address, self.radio = host, address, radio
        self.settings = {"url": f"http://{address}:7777"}
        self.tmgis, self.sessions, self.ports, self.requests, self.packets = [], {}, {}, [], []
        self.tamper = lambda method, path, response: response  # None sends no response
        self.listener = host.socket(socket.AF_INET, socket.SOCK_STREAM)
        self.listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.listener.bind((address, 7777))
        self.listener.listen()
        self.readers, self.running, self.lock = {self.listener: self._accept}, True, threading.RLock()
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()

    def close(self):
        self.running = False
        self.thread.join()
        for each in self.readers:
            each.close()

    def restart(self):
        with self.lock:
            self.tmgis, self.sessions, self.ports = [], {}, {}

    def _serve(self):
        while self.running:
            for each in select.select(list(self.readers), [], [], 0.02)[0]:
                with self.lock:
                    self.readers[each]()

    def _accept(self):
        connection, h2 = self.listener.accept()[0], H2Connection(H2Configuration(False, "utf-8"))
        h2.initiate_connection()
        self.readers[connection] = partial(self._read, connection, h2, {})

    def _read(self, connection, h2, request):
        with suppress(OSError):
            if data := connection.recv(65536):
                for event in h2.receive_data(data):
                    if isinstance(event, RequestReceived):
                        request.update(event.headers, body=b"")
                    elif isinstance(event, DataReceived):
                        request["body"] += event.data
                    elif isinstance(event, StreamEnded):
                        self._respond(h2, event.stream_id, request)
                return connection.sendall(h2.data_to_send())
        del self.readers[connection]
        connection.close()

    def _respond(self, h2, stream, request):
        method, url = request[":method"], urlsplit(request[":path"])
        body = json.loads(request["body"] or parse_qs(url.query).get("tmgi-list", ["null"])[0])
        self.requests.append((method, url.path, request.get("content-type"), json.loads(json.dumps(body))))
        handle = self._tmgi if url.path == "/nmbsmf-tmgi/v1/tmgi" else self._session
        if response := self.tamper(method, url.path, handle(method, url.path, body)):
            status, content, *headers = response
            h2.send_headers(stream, [(":status", str(status)), *headers])
            h2.send_data(stream, json.dumps(content).encode() if content else b"", end_stream=True)

    def _tmgi(self, method, path, body):
        named = body if method == "DELETE" else body.get("tmgiList", [])
        if any(tmgi not in self.tmgis for tmgi in named):
            return 404, {"status": 404, "cause": "UNKNOWN_TMGI"}
        if method == "DELETE":
            self.tmgis.remove(named[0])
            self.sessions = {
                key: each for key, each in self.sessions.items() if each["mbsSessionId"]["tmgi"] != named[0]
            }
            return 204, None
        if not named:
            every = ({"mbsServiceId": f"{0xA00 + n:06X}", "plmnId": {"mcc": "310", "mnc": "014"}} for n in count(1))
            named = [next(tmgi for tmgi in every if tmgi not in self.tmgis)]
            self.tmgis += named
        return 200, {"tmgiList": named, "expirationTime": "2000-01-01T00:00:00Z"}

    def _session(self, method, path, body):
        if method == "POST":
            reference, session = next(str(n) for n in count(1) if str(n) not in self.sessions), body["mbsSession"]
            self.sessions[reference], created = session, {"mbsSessionId": session["mbsSessionId"]}
            if session.get("ingressTunAddrReq"):
                port = self.ports[reference] = self.host.socket(socket.AF_INET)
                port.bind((self.address, 0))
                self.readers[port] = partial(self._relay, reference, port)
                created["ingressTunAddr"] = [{"ipv4Addr": self.address, "portNumber": port.getsockname()[1]}]
            return 201, {"mbsSession": created}, ("location", f"http://mbsmf.invalid{path}/{reference}")
        if (reference := path.split("/")[-1]) not in self.sessions:
            return 404, {"status": 404, "cause": "UNKNOWN_MBS_SESSION"}
        if method == "DELETE":
            del self.sessions[reference]
        for step in body or []:
            assert (step["path"][1:] in self.sessions[reference]) == (step["op"] != "add")
            self.sessions[reference].pop(step["path"][1:], None)
            self.sessions[reference].update({step["path"][1:]: step["value"]} if "value" in step else {})
        return 204, None

    def _relay(self, reference, port):
        packet, session = port.recv(65536), self.sessions.get(reference)
        if session and self.ports[reference] is port and session.get("activityStatus") != "INACTIVE":
            self.packets.append(packet)
            self.radio(packet)

"""Stand-ins for a PCF, and for an MB-SMF with its MB-UPF. Each refuses a request that lacks what it must have."""

import json
import re
import select
import socket
import threading
from contextlib import suppress
from functools import partial
from itertools import count
from urllib.parse import parse_qs, urlsplit

from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived, RequestReceived, StreamEnded
from peers import FILTER


class Missing(Exception):
    pass


def need(thing, *keys):
    if missing := [key for key in keys if not thing.get(key)]:
        raise Missing(f"no {missing} in {thing}")
    return thing


def call_back(host, uri, body=None, *options):
    """Posts with curl, and gives the status. 0: the connection was refused or closed."""
    text = body if isinstance(body, str) else json.dumps(body) if body else ""
    content = ["-H", "Content-Type: application/json"] if text and "-H" not in options else []
    command = ["--noproxy", "*", "-s", "--http2-prior-knowledge", "-o", "/dev/null", "-w", "%{http_code}"]
    return int(host.run("sh", "-c", 'curl "$@" || true', "curl", *command, *content, *options, "-d", text, uri))


class Service:
    def __init__(self, host, address):
        self.host, self.address = host, address
        self.settings = {"url": f"http://{address}:7777"}
        self.requests, self.faults = [], []
        self.intercept = lambda method, path: None  # a response, in place of any work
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
        try:
            response = self.intercept(method, request[":path"])
            response = response or self.tamper(
                method, url.path, self.handle(method, url.path.removeprefix("/moved"), body)
            )
        except Missing as fault:
            self.faults.append(str(fault))
            response = 400, {"status": 400, "cause": "MANDATORY_IE_MISSING", "detail": str(fault)}
        if response:
            status, content, *headers = response
            h2.send_headers(stream, [(":status", str(status)), *headers])
            h2.send_data(stream, json.dumps(content).encode() if content else b"", end_stream=True)


class Pcf(Service):
    """Like Open5GS's, it wants the media in every change, never answers a GET, and reuses its references."""

    def __init__(self, host, address="127.0.0.1"):
        self.sessions, self.detached, self.numbers = {}, set(), count(1)
        super().__init__(host, address)

    def priorities(self):
        with self.lock:
            return sorted((each.get("ueIpv4") or each["ueIpv6"], each["resPrio"]) for each in self.sessions.values())

    def handle(self, method, path, body):
        _, reference, action = re.fullmatch(
            r"/npcf-policyauthorization/v1/app-sessions(/(\d+))?(/delete)?", path
        ).groups()
        if reference and reference not in self.sessions:
            return 404, {"status": 404, "cause": "APPLICATION_SESSION_CONTEXT_NOT_FOUND"}
        if method == "POST" and action:
            del self.sessions[reference]
            return 204, None
        if method != ("PATCH" if reference else "POST"):
            return None
        asked = need(body, "ascReqData")["ascReqData"]
        if "medComponents" not in asked:
            return 400, {"status": 400, "title": "no media"}
        for media in asked["medComponents"].values():
            for flow in need(media, "medCompN", "medType", "medSubComps")["medSubComps"].values():
                need({"port": all(map(FILTER.fullmatch, need(flow, "fNum", "fDescs")["fDescs"]))}, "port")
        if reference:
            self.sessions[reference].update(asked)
            return 200, {"ascReqData": self.sessions[reference]}
        need(
            {"one address": ("ueIpv4" in asked) != ("ueIpv6" in asked), **asked}, "one address", "notifUri", "suppFeat"
        )
        if asked.get("ueIpv4") in self.detached:
            return 404, {"status": 404, "cause": "PDU_SESSION_NOT_AVAILABLE"}
        same = [key for key, each in self.sessions.items() if each["notifUri"] == asked["notifUri"]]
        reference = same[0] if same else str(next(self.numbers))
        self.sessions.setdefault(reference, asked)
        return 303 if same else 201, None if same else body, ("location", f"http://pcf.invalid{path}/{reference}")


class Mbsmf(Service):
    """Like 5G-MAG's, it gives out the lowest free reference, knows a TMGI only in capitals, and by default grants no
    subscription."""

    def __init__(self, host, address="127.0.0.1", radio=lambda packet: None):
        self.radio, self.subscribes, self.packets = radio, False, []
        self.tmgis, self.sessions, self.ports = [], {}, {}
        super().__init__(host, address)

    def restart(self):
        with self.lock:
            self.tmgis, self.sessions, self.ports = [], {}, {}

    def tell(self, kind, **more):
        """Reports an event of its only session."""
        (subscription,) = [each["mbsSessionSubsc"] for each in self.sessions.values()]
        reports = {"eventReportList": [{"eventType": kind, **more}]}
        return call_back(self.host, subscription["notifyUri"], {"eventList": reports})

    def handle(self, method, path, body):
        if "/subscriptions/" in path:
            return (200, None) if self.subscribes and path.split("/")[-1] in self.sessions else (404, None)
        return (self._tmgi if path == "/nmbsmf-tmgi/v1/tmgi" else self._session)(method, path, body)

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
            need(session, "serviceType", "mbsSessionId", "mbsServInfo")
            if session["serviceType"] == "BROADCAST":
                need(session, "mbsServiceArea")
            self.sessions[reference], created = session, {"mbsSessionId": session["mbsSessionId"]}
            if self.subscribes:
                created["mbsSessionSubsc"] = {
                    **need(need(session, "mbsSessionSubsc")["mbsSessionSubsc"], "eventList", "notifyUri"),
                    "mbsSessionSubscUri": f"http://mbsmf.invalid{path}/subscriptions/{reference}",
                    "expiryTime": "2000-01-01T00:00:00Z",
                }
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
            if step["op"] != "add":
                need(self.sessions[reference], step["path"][1:])
            self.sessions[reference].pop(step["path"][1:], None)
            self.sessions[reference].update({step["path"][1:]: step["value"]} if "value" in step else {})
        return 204, None

    def _relay(self, reference, port):
        packet, session = port.recv(65536), self.sessions.get(reference)
        if session and self.ports[reference] is port and session.get("activityStatus") != "INACTIVE":
            self.packets.append(packet)
            self.radio(packet)

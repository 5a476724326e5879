"""A stand-in for a PCRF, tshark as the judge of Diameter, and what the tests of peers share."""

import re
from ipaddress import ip_address

from lab.diameter import INVALID_VALUE, RESULT_CODE, SESSION_ID, SUCCESS, TGPP, Refusal, Server, avp, every, features
from lab.diameter import members, required, tgpp
from lab.netns import wait_for
from rigs import tshark
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

CREW = ["group add fire --address 239.1.0.1 --bearer cell", "user add alice --address 10.45.0.2 --group fire"]
# TS 29.214 5.3.8: one destination port, and no list or range.
FILTER = re.compile(r"permit (out 17 from any to \S+|in 17 from \S+ to any) \d+")


def qos(control, name="alice"):
    return next(iter(control.json(f"user show {name}")["qos"].values()))


def until(control, name="cell", cause="", **fields):
    def matches():
        shown = control.json(f"bearer show {name}")
        return shown if fields.items() <= shown.items() and cause in (shown["cause"] or "") else None

    return wait_for(matches, f"{name} to have {fields} {cause}")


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

    def purge(self):
        self.sessions.clear()

    def session_of(self, address):
        return next(key for key, held in self.sessions.items() if held[0] == address)

    def answer(self, command, request):
        if command == 275:
            return avp(RESULT_CODE, SUCCESS if self.sessions.pop(required(request, 295)[SESSION_ID], None) else 5002)
        media = required(request, 517)[517]
        offered = features(request)
        if not offered & 1 or (547 in request and not offered >> 17 & 1):
            raise Refusal(INVALID_VALUE, "an MCPTT-Identifier without its features")
        if 1047 in required(members(media), 518, 519) and not offered >> 21 & 1:
            raise Refusal(INVALID_VALUE, "pre-emption without its feature")
        for flow in (value for code, value, _ in every(media) if code == 519):
            required(members(flow), 509, 507)
            if not all(FILTER.fullmatch(value.decode()) for code, value, _ in every(flow) if code == 507):
                raise Refusal(5062, "FILTER_RESTRICTIONS")
        address = str(ip_address(request.get(8) or request[97][2:]))
        if address in self.detached:
            return avp(258, self.application) + avp(297, avp(266, TGPP) + avp(298, 5065))
        self.sessions[request[SESSION_ID]] = (address, int.from_bytes(request[458], "big"))
        return avp(258, self.application) + tgpp(1027, 5) + avp(RESULT_CODE, SUCCESS)

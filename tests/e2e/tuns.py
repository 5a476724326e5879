"""A core's host on which the test is the core: it holds the TUNs, and scapy builds the handsets' packets."""

import os
import select
import time
from contextlib import suppress

from lab.netns import wait_for
from rigs import ip
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6

ALICE, BOB, STRANGER, FIRE = "10.45.0.2", "10.45.0.3", "10.45.0.66", "239.1.0.1"
ALICE6, BOB6, FIRE6 = "fd00:45:0:2::1", "fd00:45:0:3::1", "ff05::1:1"
OWN = ("10.45.0.1/16", "fd00:45::1/48")
CREW = [
    f"group add fire --address {FIRE} --address {FIRE6}",
    f"user add alice --address {ALICE} --address {ALICE6} --group fire",
    f"user add bob --address {BOB} --address {BOB6} --group fire",
]
OPTIONS = (
    "OPTIONS sip:site SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;rport;branch=z9hG4bK{0}\r\nFrom: <sip:a@b>;tag=1\r\n"
    "To: <sip:a@b>\r\nCall-ID: {0}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
)


def voice(source, to, payload=b"voice"):
    return ip(source, to) / UDP(sport=40000, dport=40000) / payload


def dscp(packet):
    return (packet.tos if packet.version == 4 else packet.tc) >> 2


class Tun:
    def __init__(self, host, name="ogstun", addresses=OWN):
        self.host, self.name, self.addresses, self.fd = host, name, addresses, None

    def start(self, addressed=True):
        self.close()
        self.fd = self.host.tun(self.name, *(self.addresses if addressed else ()))
        return self

    def close(self):
        if self.fd is not None:
            os.close(self.fd)
        self.fd = None

    def send(self, packet):
        with suppress(OSError, TypeError):  # a core whose TUN is down or gone
            os.write(self.fd, bytes(packet))

    def receive_raw(self):
        while select.select([self.fd], [], [], 0.1)[0]:
            yield os.read(self.fd, 65536)

    def receive(self, count=0, seconds=2):
        """Wait for `count` packets, and then briefly for any that should not have come."""
        packets, deadline = [], time.monotonic() + seconds
        while self.fd is not None:
            wait = max(deadline - time.monotonic(), 0) if len(packets) < count else 0.03
            if not select.select([self.fd], [], [], wait)[0]:
                break
            data = os.read(self.fd, 65536)
            packet = IP(data) if data[0] >> 4 == 4 else IPv6(data)
            if not packet.dst.startswith(("ff02:", "224.0.0.")):
                packets.append(packet)
        return packets

    def exchange(self, packet, count=1, seconds=2):
        self.send(packet)
        return self.receive(count, seconds)

    def answers_sip(self, server, source=ALICE):
        answers = self.exchange(
            ip(source, server) / UDP(sport=5060, dport=5060) / OPTIONS.format(time.time_ns()), 1, 0.3
        )
        return any(each.src == server and b"SIP/2.0 401" in bytes(each) for each in answers)

    def carries_calls(self):
        """Whether private and group calls of both families come back once and marked, and a stranger's does not."""
        calls = [(ALICE, BOB), (ALICE, FIRE), (STRANGER, BOB), (ALICE6, BOB6), (ALICE6, FIRE6)]
        self.receive()
        for source, to in calls:
            self.send(voice(source, to, bytes(1300)))
        heard = sorted((each.src, each.dst, dscp(each)) for each in self.receive(4, 0.3))
        return heard == [(ALICE, BOB, 34)] * 2 + [(ALICE6, BOB6, 34)] * 2

    def wait_for_calls(self):
        wait_for(self.carries_calls, "calls to flow")


def network_of(host):
    """All that attaching may change."""
    return [host.ip("-brief address"), host.ip("route show table all"), host.run("tc", "qdisc")]

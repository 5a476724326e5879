"""A forwarder with three users in one group, and a link on which the test is the gateway. Scapy builds the packets."""

import os
import re
import select
import socket
import time
from contextlib import AbstractContextManager, contextmanager
from glob import glob

from lab.netns import connect, run, wait_for
from memif import Memif
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

OUR_MAC, GATEWAY_MAC = "02:00:00:00:00:02", "02:00:00:00:00:01"
ALICE, BOB, CAROL, FIRE = "10.45.0.2", "10.45.0.3", "10.45.0.4", "239.1.0.1"
ALICE6, BOB6, CAROL6, FIRE6 = "fd00:45::2", "fd00:45::3", "fd00:45::4", "ff05::1:1"
CREW = [f"group add fire --address {FIRE} --address {FIRE6}"] + [
    f"user add {name} --address {v4} --address {v6} --group fire"
    for name, v4, v6 in (("alice", ALICE, ALICE6), ("bob", BOB, BOB6), ("carol", CAROL, CAROL6))
]


def ip(source, to, ttl=64, dscp=0):
    return (
        IPv6(src=source, dst=to, hlim=ttl, tc=dscp << 2)
        if ":" in to
        else IP(src=source, dst=to, ttl=ttl, tos=dscp << 2)
    )


def inbound(source, to, payload=b"voice", ttl=64):
    return bytes(Ether(src=GATEWAY_MAC, dst=OUR_MAC) / ip(source, to, ttl) / UDP(sport=40000, dport=40000) / payload)


def outbound(source, to, payload=b"voice", ttl=63, dscp=34, mac=GATEWAY_MAC):
    return bytes(Ether(src=OUR_MAC, dst=mac) / ip(source, to, ttl, dscp) / UDP(sport=40000, dport=40000) / payload)


def numbered(frame, number):
    """Quickly, for an IPv4 frame with four bytes or more of payload: it gives up the UDP checksum."""
    return frame[:40] + b"\0\0" + number.to_bytes(4, "big") + frame[46:]


def number_of(frame):
    return int.from_bytes(frame[42:46], "big")


def faked_clock(**settings):
    """The environment for a daemon whose clocks libfaketime sets. ASan allows no such preloading."""
    (library,) = glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    return {**os.environ, **settings, "LD_PRELOAD": library}


def tshark(path, *arguments):
    checks = [word for layer in ("ip", "udp") for word in ("-o", f"{layer}.check_checksum:TRUE")]
    text = run("tshark", "-n", "-r", path, *checks, *arguments)
    # After 4.0, tshark spells out a Boolean field.
    return re.sub(r"\b(True|False)\b", lambda word: str(int(word[0] == "True")), text).splitlines()


def tshark_fields(folder, frames, condition, *fields, options=()):
    wrpcap(str(folder / "judged.pcap"), frames, linktype=1)
    return tshark(folder / "judged.pcap", *options, "-Y", condition, "-T", "fields", *(f"-e{each}" for each in fields))


def unaccounted(stats):
    return (
        stats["received"]
        + stats["originated"]
        - stats["forwarded"]
        - stats["to_host"]
        - stats["queued"]
        - sum(stats["drops"].values())
    )


@contextmanager
def mounted(point, *arguments):
    point.mkdir(exist_ok=True)
    run("mount", *arguments, point)
    try:
        yield
    finally:
        run("umount", "--lazy", point)


class Rig(AbstractContextManager):
    def collect(self, count, seconds=10):
        """Wait for `count` frames, and then briefly for any that should not have come."""
        frames, deadline = [], time.monotonic() + seconds
        while len(frames) < count and time.monotonic() < deadline:
            frames += self.receive(0.005)
        time.sleep(0.03)
        return frames + self.receive(0)

    def exchange(self, frame, count=1):
        self.send(frame)
        return self.collect(count)

    def assert_forwards(self):
        assert self.exchange(inbound(ALICE, BOB)) == [outbound(ALICE, BOB)]
        assert self.exchange(inbound(ALICE6, FIRE6), 2) == [outbound(ALICE6, to, ttl=64) for to in (BOB6, CAROL6)]

    def wait_until_forwarding(self, mac=GATEWAY_MAC):
        def passes():
            self.send(inbound(ALICE, BOB))
            return outbound(ALICE, BOB, mac=mac) in self.receive(0.05)

        wait_for(passes, "a call to pass", 30)
        self.collect(0)


class MemifRig(Rig):
    def __init__(self, new_forwarder, folder, tables):
        self.path = folder / "memif.sock"
        sgi = {
            "device": f"net_memif0,role=server,socket={self.path},socket-abstract=no",
            "mac": OUR_MAC,
            "addresses": ["10.200.0.2/24", "fd00:200::2/64"],
            "gateway_mac": GATEWAY_MAC,
        }
        self.forwarder = new_forwarder({**tables, "sgi": {**sgi, **tables.get("sgi", {})}}).start()
        self.forwarder.batch(*CREW)
        self.link = Memif(self.path)

    def __exit__(self, *_):
        self.link.close()

    def send(self, frame):
        wait_for(lambda: self.link.send(frame), "room in the ring")

    def receive(self, wait):
        return self.link.receive() or time.sleep(wait) or self.link.receive()


class VethRig(Rig):
    """By default the forwarder drives its end with AF_XDP."""

    def __init__(self, box, gateway, new_forwarder, queues=1, tables=None, start=True):
        self.box, self.gateway, self.queues, self.socket = box, gateway, queues, None
        tables = tables or {}
        sgi = {"interface": "sgi", "gateways": ["10.200.0.1", "fd00:200::1"], **tables.get("sgi", {})}
        self.plug_in(addressed=sgi["interface"] is not None)
        self.forwarder = new_forwarder({**tables, "sgi": sgi}, box)
        if start:
            self.forwarder.start().batch(*CREW)

    def __exit__(self, *_):
        self.socket.close()

    def plug_in(self, addressed=True):
        queues = f"numrxqueues {self.queues} numtxqueues {self.queues}"
        connect(self.box, "sgi", self.gateway, "eth1", f"address {OUR_MAC} {queues}", f"address {GATEWAY_MAC} {queues}")
        self.gateway.add_addresses("eth1", "10.200.0.1/24", "fd00:200::1/64")
        if addressed:
            self.box.add_addresses("sgi", "10.200.0.2/24", "fd00:200::2/64")
        else:
            self.box.sysctl("net/ipv6/conf/sgi/disable_ipv6", 1)
            self.box.sysctl("net/ipv4/conf/sgi/rp_filter", 1)  # the kernel must hear nothing except through the TAP
            self.box.ip("link set sgi arp off")
        if self.socket:
            self.socket.close()
        self.socket = self.gateway.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self.socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self.socket.setsockopt(263, 8, 1)  # PACKET_AUXDATA, which is where the kernel puts a VLAN tag
        self.socket.bind(("eth1", 3))

    def send(self, frame):
        self.socket.send(frame)

    def receive(self, wait):
        """What the forwarder sent, without the two kernels' talk among themselves."""
        frames = []
        while select.select([self.socket], [], [], 0 if frames else wait)[0]:
            frame, extras, _, address = self.socket.recvmsg(65536, 64)
            local = frame[12:14] == b"\x08\x06" or frame[0] & 1 or (frame[12:14] == b"\x86\xdd" and frame[21] == 255)
            tag = extras[0][2][16:18][::-1]
            if address[2] != socket.PACKET_OUTGOING and not local:
                frames.append(frame if tag == b"\0\0" else frame[:12] + b"\x81\x00" + tag + frame[12:])
        return frames
